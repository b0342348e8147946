package watch

import (
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// Docker also writes to built-in chains, for each network and each published port. Those
// rules bear no mark, and the raw table holds no chain of Docker's, so they are known by
// their shape and by the bridges that its chains name in any table.

// docker is the names of Docker's bridges. It is nil if there is no sign of Docker.
type docker map[string]bool

const (
	anyPort   = ` -p \w+ -m \w+ --dport \d+`
	anySource = ` -j (?:MASQUERADE|SNAT --to-source \S+)`
)

var (
	interfaceTest = regexp.MustCompile(` -[io] (\S+)`)
	hairpin       = regexp.MustCompile(`^-A POSTROUTING -s (\S+) -d (\S+)` + anyPort + ` -j MASQUERADE$`)
	loopbackPort  = regexp.MustCompile(`^-A PREROUTING -d 127\.\S+ (?:! -i lo` + anyPort + ` -j DROP|-i loopback0` + anyPort + ` -j ACCEPT)$`)
	// bridgeShapes is by table.
	bridgeShapes = map[string]*regexp.Regexp{
		"raw":    regexp.MustCompile(`^-A PREROUTING -d \S+ ! -i \S+(?:` + anyPort + `)? -j DROP$`),
		"nat":    regexp.MustCompile(`^-A POSTROUTING (?:-s \S+ ! -o \S+|-o \S+ -m addrtype --src-type LOCAL)` + anySource + `$`),
		"filter": regexp.MustCompile(`^-A FORWARD (?:-i \S+ (?:! )?-o \S+|-o \S+ -m conntrack --ctstate RELATED,ESTABLISHED) -j (?:ACCEPT|DROP)$`),
	}
)

func findDocker(tables []*ruleset.Table) (d docker) {
	for _, t := range tables {
		if isNative(t) || t.Chain("DOCKER") == nil {
			continue
		}
		if d == nil {
			d = docker{"docker0": true}
		}
		for _, c := range t.Chains {
			own := strings.HasPrefix(c.Name, "DOCKER") && c.Name != "DOCKER-USER"
			for _, r := range c.Rules {
				if own || r.Verdict.Target == "DOCKER" {
					for _, test := range interfaceTest.FindAllStringSubmatch(r.Text, -1) {
						d[test[1]] = true
					}
				}
			}
		}
	}
	return d
}

func (d docker) wrote(t *ruleset.Table, r *ruleset.Rule) bool {
	if d == nil || isNative(t) {
		return false
	}
	// A saved rule may start with its counters.
	text := r.Text[max(0, strings.Index(r.Text, "-A ")):]
	if ends := hairpin.FindStringSubmatch(text); ends != nil {
		return ends[1] == ends[2]
	}
	if shape := bridgeShapes[t.Name]; shape != nil && shape.MatchString(text) {
		stranger := func(test []string) bool { return !d[test[1]] }
		if !slices.ContainsFunc(interfaceTest.FindAllStringSubmatch(text, -1), stranger) {
			return true
		}
	}
	return t.Name == "raw" && loopbackPort.MatchString(text)
}

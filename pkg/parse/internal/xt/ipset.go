package xt

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const maxSetEntries = 4_000_000

// ipset is a set as its commands leave it.
type ipset struct {
	// parts is what follows the colon in its type, such as net and port.
	parts   []string
	ipv6    bool
	netmask string
	// markmask selects the bits of a mark that count.
	markmask uint32
	entries  []entry
	// unknown is set once something about the set was not understood.
	unknown bool
	// unread holds the words that bear on the contents and stand in no other field.
	unread []string
	// ordered is set once the order of the entries matters.
	ordered bool
}

type entry struct {
	text    string
	nomatch bool
}

func (s *ipset) isList() bool { return s.parts[0] == "set" }

type ipsets struct {
	byName  map[string]*ipset
	entries int
	// changed holds the names that SET targets write to.
	changed map[string]bool
	lookups map[lookup]space.Region
	// blind gives, by the key of a step, the set that it reads without the model knowing the members.
	blind map[string]string
	// pending is a skipped line that may change a set at any time.
	pending string
}

// lookup is a way to test a set.
type lookup struct {
	name, directions string
	family           ruleset.Family
	backend          ruleset.Backend
}

func newIpsets() ipsets {
	return ipsets{byName: map[string]*ipset{}, changed: map[string]bool{}, lookups: map[lookup]space.Region{}, blind: map[string]string{}}
}

// cutIpset drops the program's name from a line.
func cutIpset(line string) string {
	first, rest := cutWord(line)
	if first == "sudo" {
		first, rest = cutWord(rest)
	}
	if first != "ipset" && !strings.HasSuffix(first, "/ipset") {
		return line
	}
	if flag, after := cutWord(rest); flag == "-exist" || flag == "-!" {
		return after
	}
	return rest
}

func isCreate(line string) bool {
	first, rest := cutWord(line)
	_, rest = cutWord(rest)
	method, _, _ := strings.Cut(rest, ":")
	return first == "create" && (method == "hash" || method == "bitmap" || method == "list")
}

func (sets *ipsets) isCommand(line string) bool {
	first, rest := cutWord(line)
	name, rest := cutWord(rest)
	switch first {
	case "add", "del":
		return sets.byName[name] != nil || rest != "" && only(rest[:1], digits)
	case "flush", "destroy", "swap", "rename":
		return sets.byName[name] != nil || name == ""
	}
	return isCreate(line) || first == "create" && len(sets.byName) > 0 && !strings.Contains(rest, " ")
}

func (sets *ipsets) run(line string, l *lexer) error {
	words, err := l.split(line, false)
	if err != nil {
		return err
	}
	verb := words[0].text
	if len(words) == 1 && (verb == "flush" || verb == "destroy") {
		clear(sets.byName) // An empty set and a missing one are both unknown.
		return nil
	}
	if len(words) < 3 && (len(words) < 2 || verb != "flush" && verb != "destroy") {
		return errors.New("the ipset command is cut short")
	}
	if sets.entries++; sets.entries > maxSetEntries {
		return fmt.Errorf("there are more ipset entries than the limit of %d", maxSetEntries)
	}
	name := words[1].text
	set := sets.byName[name]
	switch {
	case verb == "create":
		return sets.create(name, words[2:])
	case set == nil:
		return fmt.Errorf("no create line comes before this use of the ipset %s", excerpt(name))
	case verb == "add":
		return set.add(words[2:])
	case verb == "flush":
		set.entries = nil
	case verb == "destroy":
		delete(sets.byName, name)
	case verb == "del":
		set.unknown, set.ordered = true, true
		set.unread = append(set.unread, fmt.Sprint("del ", words[2].text, " after ", len(set.entries)))
	default:
		other := words[2].text
		sets.byName[name], sets.byName[other] = sets.byName[other], set
	}
	return nil
}

// changingCommand finds an ipset command that may add or delete entries.
var changingCommand = regexp.MustCompile(
	`\b(?i:ipset)\w*[}"]* +(?:-[!a-z]\S* +)*(?:(?:--)?(?:add|del|flush|swap|restore|rename|destroy)|-[ADFWREX])\b`)

// distrust gives up on the contents of the sets so far, if a skipped line may change some.
// A line that may run later, in a function, also bears on the sets to come.
func (sets *ipsets) distrust(line string, later bool) {
	if !changingCommand.MatchString(line) {
		return
	}
	if later {
		sets.pending = line
	}
	for _, set := range sets.byName {
		if set != nil && !set.unknown {
			set.unknown, set.unread = true, append(set.unread, line)
		}
	}
}

func (sets *ipsets) create(name string, words []word) error {
	_, parts, ok := strings.Cut(words[0].text, ":")
	if !ok || parts == "" {
		return fmt.Errorf("%s is no type of ipset", excerpt(words[0].text))
	}
	if sets.byName[name] != nil {
		return nil
	}
	set := &ipset{parts: strings.Split(parts, ","), markmask: ^uint32(0)}
	if sets.pending != "" {
		set.unknown, set.unread = true, []string{sets.pending}
	}
	for i := 1; i < len(words); i++ {
		switch value := words[i].text; words[i-1].text {
		case "family":
			set.ipv6 = value == "inet6" || value == "ipv6"
		case "netmask":
			set.netmask = value
		case "markmask":
			mask, ok := number32(value)
			set.markmask, set.unknown = uint32(mask), set.unknown || !ok || mask == 0
		case "bitmask":
			set.unknown, set.unread = true, append(set.unread, "bitmask "+value)
		}
		set.ipv6 = set.ipv6 || words[i].is("-6")
	}
	sets.byName[name] = set
	return nil
}

func (s *ipset) add(words []word) error {
	e := entry{text: words[0].text}
	for i := 1; i < len(words); i++ {
		switch {
		case words[i].is("comment"):
			i++
		case words[i].is("nomatch"):
			e.nomatch = true
		case words[i].is("wildcard"):
			s.unknown, s.unread = true, append(s.unread, e.text+" wildcard")
		case strings.HasPrefix(words[i].text, "skb") && i+1 < len(words):
			s.unread = append(s.unread, e.text+" "+words[i].text+" "+words[i+1].text)
		}
	}
	if first, _, _ := strings.Cut(e.text, ","); (s.parts[0] == "ip" || s.parts[0] == "net") && only(first, digits+"./") {
		if _, ok := parseNetwork(first); !ok {
			return fmt.Errorf("%s is no address or network", excerpt(first))
		}
	}
	s.entries = append(s.entries, e)
	return nil
}

// matchSet is -m set.
func matchSet(b *builder, u *use) {
	o := u.option("match-set")
	switch {
	case !o.given():
		b.failf("set needs --match-set")
		return
	case slices.ContainsFunc(u.options, func(o option) bool { return len(o.values) == 1 }):
		stateful(b, u) // It compares counters that lookups move.
		b.readsBlindly(o.value())
		return
	case u.has("return-nomatch"):
		pure(b, u)
		b.readsBlindly(o.value())
		return
	}
	l := lookup{o.value(), o.values[1].text, b.table.Family, b.table.Backend}
	for direction := range strings.SplitSeq(l.directions, ",") {
		if direction != "src" && direction != "dst" {
			b.failf("--match-set: %s is no list of src and dst", excerpt(l.directions))
			return
		}
	}
	test := ruleset.Opaque{Key: fmt.Sprintf("xt ipset %q %s", l.name, l.directions), Negated: o.negated}
	members, ok := b.sets.lookups[l]
	if !ok {
		members = b.members(l.name, strings.Split(l.directions, ","))
		b.sets.lookups[l] = members
	}
	switch {
	case len(members) > 0:
		b.step(ruleset.Lookup{Opaque: test, Set: l.name, Members: members})
	case b.sets.byName[l.name] == nil && strings.ContainsAny(l.name, "<$"):
		b.step(ruleset.Opaque{Key: b.uniqueKey()})
	default:
		b.step(test)
		b.readsBlindly(l.name)
	}
}

// readsBlindly notes that the last step depends on a set's members, and does not hold them.
func (b *builder) readsBlindly(name string) {
	switch step := b.rule.Steps[len(b.rule.Steps)-1].(type) {
	case ruleset.Opaque:
		b.sets.blind[step.Key] = name
	case ruleset.Effect:
		b.sets.blind[step.Key] = name
	}
}

// describe is equal only for sets with equal contents.
func (s *ipset) describe() string {
	if s == nil || len(s.entries) == 0 {
		return ""
	}
	lines := slices.Clone(s.unread)
	for i, e := range s.entries {
		if lines = append(lines, fmt.Sprint(e)); s.ordered || s.isList() {
			lines = append(lines, fmt.Sprint(i, e))
		}
	}
	slices.Sort(lines)
	return fmt.Sprintf("%q %t %q %x %q", s.parts, s.ipv6, s.netmask, s.markmask, lines)
}

// contentsKey is what the key of a step gains from a set that it reads blindly.
func (sets *ipsets) contentsKey(name string) string {
	set := sets.byName[name]
	text := set.describe()
	if text == "" || sets.changed[name] {
		return ""
	}
	if set.isList() {
		for _, member := range set.entries {
			text += "\n" + sets.byName[member.text].describe()
		}
	}
	return " holding " + digest(text)
}

// changeSet is -j SET.
func changeSet(b *builder, u *use) {
	for _, o := range u.options {
		if o.name == "add-set" || o.name == "del-set" {
			b.sets.changed[o.value()] = true
		}
	}
	e := writes()
	if u.has("map-mark") {
		e = writes(ruleset.Mark)
	}
	b.effect(u, "", e)
	if o := u.option("map-set"); o.given() {
		b.readsBlindly(o.value())
	}
}

// spreadChanges follows list sets: a change to a list goes to its members, and a list
// changes with them.
func (sets *ipsets) spreadChanges() {
	for _, down := range []bool{true, false} {
		for name, set := range sets.byName {
			if set == nil || !set.isList() {
				continue
			}
			for _, member := range set.entries {
				if down && sets.changed[name] {
					sets.changed[member.text] = true
				} else if !down && sets.changed[member.text] {
					sets.changed[name] = true
				}
			}
		}
	}
}

// settle makes each lookup opaque whose set rules may change. Of the other sets, it puts
// the contents that are not understood into the keys, so that no comparison misses them.
func (sets *ipsets) settle(tables []*ruleset.Table) {
	if len(sets.changed)+len(sets.blind) == 0 {
		return
	}
	sets.spreadChanges()
	contents := map[string]string{}
	withContents := func(key string) string {
		name, blind := sets.blind[key]
		if !blind {
			return key
		}
		if _, found := contents[name]; !found {
			contents[name] = sets.contentsKey(name)
		}
		return key + contents[name]
	}
	for rule := range rulesOf(tables) {
		for i, step := range rule.Steps {
			switch s := step.(type) {
			case ruleset.Lookup:
				if sets.changed[s.Set] {
					rule.Steps[i] = s.Opaque
				}
			case ruleset.Opaque:
				s.Key = withContents(s.Key)
				rule.Steps[i] = s
			case ruleset.Effect:
				s.Key = withContents(s.Key)
				rule.Steps[i] = s
			}
		}
	}
}

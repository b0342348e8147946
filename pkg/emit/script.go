package emit

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// script is an nft script that has not been proved yet.
type script struct {
	text strings.Builder
	plan engine.Plan
	// tables is the input's tables that the script holds, in its order.
	tables []*renderedTable
	// slots names the rule on each line.
	slots     map[int]slot
	lineCount int
}

func writeScript(rs *ruleset.Ruleset, r *rendering, form engine.Form) (*script, error) {
	s := &script{plan: r.plan, slots: map[int]slot{}}
	s.header(rs, form)
	names := tableNames(rs.Tables)
	anyWork := slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return !t.Held && !idle(t) })
	for _, t := range rs.Tables {
		s.line(0, "")
		switch {
		case t.Held:
			s.remark(0, fmt.Sprintf("Table %s %s is left alone: it belongs to a running process.", t.Family, t.Name))
		case idle(t) && anyWork:
			s.remark(0, fmt.Sprintf("Table %s %s of %s is left out: it does nothing.", t.Family, t.Name, t.Backend))
		default:
			if err := s.table(r.tables[t], names[t]); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

// idle reports whether a table is one that iptables made and nobody used.
func idle(t *ruleset.Table) bool {
	return !native(t) && !slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool {
		return c.Base == nil || c.Base.Policy != ruleset.Accept || unknownPolicy(c.Base) || len(c.Rules) > 0
	})
}

func (s *script) header(rs *ruleset.Ruleset, form engine.Form) {
	s.line(0, "#!/usr/sbin/nft -f")
	s.remark(0, fmt.Sprintf("The %s form, written by mirage-agent and proved equal to its input.", form))
	s.remark(0, "It replaces the tables below in one transaction and leaves all others alone.")
	if form != engine.Pruned {
		s.remark(0, "Rules marked \"ordered\" must keep their place. Between them, order is free.")
	}
	if slices.ContainsFunc(slices.Collect(maps.Values(s.plan)), func(plan *engine.ChainPlan) bool { return plan.Porous }) {
		s.remark(0, "A packet whose transport header cannot be read (cut short, or behind broken IPv6")
		s.remark(0, "extension headers) matches no test of it, and may pass where the input refused it.")
	}
	if slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return !native(t) }) {
		s.remark(0, "Rules that iptables has loaded go on filtering until you remove them.")
	}
}

func (s *script) line(depth int, text string) {
	s.text.WriteString(strings.Repeat("\t", depth))
	s.text.WriteString(text)
	s.text.WriteByte('\n')
	s.lineCount += 1 + strings.Count(text, "\n")
}

func (s *script) remark(depth int, text string) {
	for _, line := range spell.Remark(text) {
		s.line(depth, line)
	}
}

// gap parts what comes next from what is already in the block.
func (s *script) gap() {
	if !strings.HasSuffix(s.text.String(), "{\n") {
		s.line(0, "")
	}
}

func (s *script) table(t *renderedTable, name string) error {
	s.tables = append(s.tables, t)
	if s.widens(t.Table) {
		s.remark(0, "Like those of ip6tables-nft, these port and ICMP tests may read the data of a")
		s.remark(0, "later IPv6 fragment on some kernels. The proof grants the input the same.")
	}
	if looksPastAH(t.Table) {
		s.remark(0, "ip6tables-legacy looks for the protocol and ports behind an IPsec Authentication")
		s.remark(0, "Header, and nft does not. Packets with that header are outside the proof.")
	}
	// Deleting a table that does not exist would fail, so it is declared first.
	id := fmt.Sprintf("table %s %s", t.Family, name)
	s.line(0, id)
	s.line(0, "delete "+id)
	s.line(0, id+" {")
	for _, d := range t.Declarations {
		s.gap()
		s.line(1, strings.ReplaceAll(strings.TrimSpace(d.Nft), "\n", "\n\t"))
	}
	for _, c := range t.Chains {
		s.gap()
		if s.plan[c].Inlined {
			s.remark(1, fmt.Sprintf("Chain %q is left out: its rules stand in the chains that led to it.", c.Name))
		} else if err := s.chain(t, c); err != nil {
			return err
		}
	}
	s.newChains(t)
	s.line(0, "}")
	return nil
}

func (s *script) chain(t *renderedTable, c *ruleset.Chain) error {
	plan, name := s.plan[c], t.chainNames[c.Name]
	if name != c.Name {
		s.remark(1, fmt.Sprintf("Renamed from %q, which nft does not accept.", c.Name))
	}
	switch {
	case plan.Fallback == "":
	case plan.Form == engine.Pruned:
		s.remark(1, "Pruned only, so order matters: "+plan.Fallback)
	default:
		s.remark(1, "Disjoint only: "+plan.Fallback)
	}
	for _, e := range t.exceptions(c, plan) {
		s.remark(1, fmt.Sprintf("%s stays: %s.", t.origin(e.Rule), e.Why))
	}
	s.line(1, "chain "+name+" {")
	if comment := s.comment(c.Comment); comment != "" {
		s.line(2, comment)
	}
	if c.Base != nil {
		hook, err := hookLine(c, plan.Policy)
		if err != nil {
			return err
		}
		s.line(2, hook)
	}
	for _, p := range t.passages[c] {
		if err := s.passage(t, c, p); err != nil {
			return err
		}
	}
	s.line(1, "}")
	return nil
}

func (s *script) newChains(t *renderedTable) {
	for _, c := range t.newChains {
		s.gap()
		s.line(1, "chain "+c.Name+" {")
		s.lines(c.Lines)
		s.line(1, "}")
	}
}

// comment spells a comment statement. Text that nft cannot store as it is goes into
// the script as well.
func (s *script) comment(text string) string {
	statement, exact := spell.Comment(text)
	if !exact {
		s.remark(2, "comment: "+text)
	}
	return statement
}

// unknownPolicy is false for nat chains, since iptables lets none of them drop.
func unknownPolicy(base *ruleset.Base) bool { return base.PolicyUnknown && base.Type != "nat" }

func hookLine(c *ruleset.Chain, policy ruleset.VerdictKind) (string, error) {
	base := c.Base
	if unknownPolicy(base) {
		return "", &ruleset.Error{Pos: c.Pos, Cause: fmt.Sprintf(
			"the input does not give the policy of chain %s, and an nft script must: "+
				"add it, or use --form pruned --syntax iptables", c.Name)}
	}
	var devices []string
	for _, device := range base.Devices {
		quoted, exact := vocab.Quote(device)
		if !exact {
			return "", &ruleset.Error{Pos: c.Pos, Cause: fmt.Sprintf("nft cannot name the device %q", device)}
		}
		devices = append(devices, quoted)
	}
	hook := string(base.Hook)
	if len(devices) == 1 {
		hook += " device " + devices[0]
	} else if len(devices) > 1 {
		hook += " devices = { " + strings.Join(devices, ", ") + " }"
	}
	line := fmt.Sprintf("type %s hook %s priority %d; policy %s;", base.Type, hook, base.Priority, policy)
	if base.Offload {
		line += " flags offload;"
	}
	return line, nil
}

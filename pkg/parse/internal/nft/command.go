package nft

import (
	"maps"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

var families = []ruleset.Family{ruleset.IP, ruleset.IP6, ruleset.Inet, ruleset.ARP, ruleset.Bridge, ruleset.Netdev}

// objectKinds are the things in a table that are kept only as text.
var objectKinds = []string{"counter", "quota", "limit", "secmark", "synproxy", "flowtable", "tunnel", "ct"}

func isNoun(text string) bool {
	return slices.Contains(objectKinds, text) || slices.Contains([]string{"table", "chain", "rule", "set", "map", "element"}, text)
}

// command runs one statement outside all blocks.
func (p *Parser) command() {
	s := p.source
	first := s.tok
	switch verb := first.text; verb {
	case "add", "create", "insert", "replace":
		s.advance()
		p.add(verb, first.pos)
	case "delete", "destroy":
		s.advance()
		p.remove(verb, first.pos)
	case "flush":
		s.advance()
		p.flush()
	case "rename":
		s.advance()
		p.rename()
	case "list", "reset", "get":
		if what := strings.TrimSuffix(s.following().text, "s"); isNoun(what) || what == "ruleset" || what == "meter" || what == "hook" {
			p.restOfLine()
		} else {
			p.prose()
		}
	default:
		if isNoun(verb) || p.atKnownChain() {
			p.add("add", first.pos)
		} else {
			p.prose()
		}
	}
}

// atKnownChain reports whether a rule without "add rule" begins here.
func (p *Parser) atKnownChain() bool {
	ahead := p.source.scanner
	id := tableID{ruleset.IP, p.source.tok.text}
	if slices.Contains(families, ruleset.Family(id.name)) {
		id = tableID{ruleset.Family(id.name), ahead.scan().text}
	}
	return p.tables[id] != nil && p.tables[id].chains[ahead.scan().text] != nil
}

func (p *Parser) family() (ruleset.Family, bool) {
	if at := slices.Index(families, ruleset.Family(p.source.tok.text)); at >= 0 {
		p.source.advance()
		return families[at], true
	}
	return ruleset.IP, false
}

func (p *Parser) tableID() tableID {
	family, _ := p.family()
	if p.source.tok.text == "handle" {
		p.source.fail(p.source.tok.pos, "cannot tell which table a handle stands for; use its name")
	}
	return tableID{family, p.name("a table's name")}
}

func (p *Parser) existingTable() *table {
	at := p.source.tok.pos
	id := p.tableID()
	if p.tables[id] == nil {
		p.source.fail(at, "table %s %s is not declared", id.family, id.name)
	}
	return p.tables[id]
}

// tableOrEmpty serves commands that take things away. They may be meant for what
// an earlier load left on the host, so a missing table is no fault.
func (p *Parser) tableOrEmpty() *table {
	if t := p.tables[p.tableID()]; t != nil {
		return t
	}
	return newTable()
}

func (p *Parser) existingChain(t *table) *chain {
	at := p.source.tok.pos
	name := p.name("a chain's name")
	if t.chains[name] == nil {
		p.source.fail(at, "chain %s is not declared in table %s %s", name, t.Family, t.Name)
	}
	return t.chains[name]
}

func (p *Parser) existingSet(t *table) *set {
	at := p.source.tok.pos
	name := p.name("a set's name")
	if t.sets[name] == nil {
		p.source.fail(at, "set %s is not declared in table %s %s", name, t.Family, t.Name)
	}
	return t.sets[name]
}

// kind reads what a command is about. Without a word for it, that is a rule.
func (p *Parser) kind() string {
	s := p.source
	if !isNoun(s.tok.text) {
		return "rule"
	}
	kind := s.advance().text
	if kind == "ct" {
		kind += " " + p.name("helper, timeout or expectation")
	}
	return kind
}

func (p *Parser) add(verb string, start int) {
	kind := p.kind()
	switch {
	case kind == "rule":
		p.ruleCommand(verb, start)
	case verb == "insert" || verb == "replace":
		p.source.fail(start, "only a rule can follow %q", verb)
	case kind == "table":
		p.declareTable(start)
	case kind == "element":
		p.existingSet(p.existingTable()).add(p.elements())
	default:
		p.declare(p.existingTable(), kind, start)
	}
}

func (p *Parser) ruleCommand(verb string, start int) {
	s := p.source
	t := p.existingTable()
	c := p.existingChain(t)
	at, placed := p.place(c)
	if verb == "replace" && !placed {
		s.expected("a handle")
	}
	if s.atEnd() {
		s.expected("a rule")
	}
	r := p.rule(t, start)
	switch {
	case verb == "replace":
		r.Handle, c.rules[at] = c.rules[at].Handle, r
	case verb == "insert" && !placed:
		c.inserted = append(c.inserted, r)
	case verb == "insert":
		c.rules = slices.Insert(c.rules, at, r)
	case placed:
		c.rules = slices.Insert(c.rules, at+1, r)
	default:
		c.rules = append(c.rules, r)
	}
}

// place reads the handle or index of a rule, if there is one, and finds it in c.rules.
func (p *Parser) place(c *chain) (index int, found bool) {
	s := p.source
	t := s.tok
	if t.text != "handle" && t.text != "position" && t.text != "index" {
		return 0, false
	}
	s.advance()
	n := p.number("a number")
	c.settle()
	if t.text == "index" {
		if n >= uint64(len(c.rules)) {
			s.fail(t.pos, "chain %s has no rule at index %d", c.Name, n)
		}
		return int(n), true
	}
	index = slices.IndexFunc(c.rules, func(r *rule) bool { return r.Handle == n })
	if index < 0 || n == 0 {
		s.fail(t.pos, `no rule of chain %s is known to have handle %d; give the output of "nft -a list ruleset" first`, c.Name, n)
	}
	return index, true
}

func (p *Parser) remove(verb string, start int) {
	s := p.source
	switch kind := p.kind(); kind {
	case "table":
		delete(p.tables, p.tableID())
	case "rule":
		c := p.existingChain(p.existingTable())
		at, found := p.place(c)
		if !found {
			s.expected("a handle")
		}
		c.rules = slices.Delete(c.rules, at, at+1)
	case "element":
		target := p.existingSet(p.existingTable())
		if missing := target.remove(p.elements()); missing != "" && verb == "delete" {
			s.fail(start, "set %s has no element %s", target.name, excerpt(missing))
		}
	default:
		t := p.tableOrEmpty()
		name := p.name("a name")
		if name == "handle" || !s.atEnd() {
			s.fail(start, "only the deletion of a whole %s by its name is understood", kind)
		}
		t.remove(kind, name)
	}
}

func (p *Parser) flush() {
	s := p.source
	switch kind := s.tok; p.name("what to flush") {
	case "ruleset":
		family, given := p.family()
		maps.DeleteFunc(p.tables, func(id tableID, t *table) bool {
			gone := !given || id.family == family
			if gone && len(t.chains) > 0 && t.Pos.Source != s.name {
				p.warn(s.position(kind.pos), "this flush discards table %s %s of %s", t.Family, t.Name, t.Pos.Source)
			}
			return gone
		})
	case "table":
		for _, c := range p.tableOrEmpty().chains {
			c.rules, c.inserted = nil, nil
		}
	case "chain":
		if c := p.tableOrEmpty().chains[p.name("a chain's name")]; c != nil {
			c.rules, c.inserted = nil, nil
		}
	case "set", "map", "meter":
		if target := p.tableOrEmpty().sets[p.name("a set's name")]; target != nil {
			target.elements, target.index = nil, nil
		}
	default:
		s.fail(kind.pos, "cannot flush %s", excerpt(kind.text))
	}
}

func (p *Parser) rename() {
	s := p.source
	if !s.accept("chain") {
		s.expected(`"chain"`)
	}
	t := p.existingTable()
	c := p.existingChain(t)
	name := p.name("the new name")
	if t.chains[name] != nil {
		s.fail(s.previous.pos, "chain %s already exists", name)
	}
	t.rename(c, name)
}

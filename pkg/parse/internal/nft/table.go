package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

type tableID struct {
	family ruleset.Family
	name   string
}

// table is a table while commands may still change it.
type table struct {
	ruleset.Table
	serial  int
	flags   []string
	comment string
	chains  map[string]*chain
	sets    map[string]*set
	objects map[objectID]*object
	// updated names the sets that rules change, and metered those in which
	// they put a limit or the like.
	updated, metered map[string]bool
}

type objectID struct{ kind, name string }

// object is a set, flowtable or named object.
type object struct {
	objectID
	serial int
	// lines is its statements, but for the elements of a set.
	lines []string
}

func newTable() *table {
	return &table{
		chains: map[string]*chain{}, sets: map[string]*set{}, objects: map[objectID]*object{},
		updated: map[string]bool{}, metered: map[string]bool{},
	}
}

func (p *Parser) nextSerial() int {
	p.serial++
	return p.serial
}

func (p *Parser) declareTable(start int) {
	s := p.source
	id := p.tableID()
	t := p.tables[id]
	if t == nil {
		t = newTable()
		t.Table = ruleset.Table{Family: id.family, Name: id.name, Backend: ruleset.Nftables, Pos: s.position(start)}
		t.serial, p.tables[id] = p.nextSerial(), t
	}
	t.flags = nil // each declaration sets the flags anew, and so wakes a dormant table
	if s.tok.text == "{" {
		p.block(s.advance(), func() { p.tableItem(t) })
	}
}

func (p *Parser) tableItem(t *table) {
	s := p.source
	first := s.tok
	switch {
	case s.accept("flags"):
		t.flags = append(t.flags, splitFlags(p.restOfLine())...)
	case s.accept("comment"):
		t.comment = p.restOfLine()
	case first.text == "table":
		s.fail(first.pos, "a table begins inside table %s; the text before it is cut short or lacks a }", t.Name)
	case isNoun(first.text) && first.text != "rule" && first.text != "element":
		p.declare(t, p.kind(), first.pos)
	default:
		kind := p.name("a chain, set or object")
		if s.following().text != "{" {
			s.fail(first.pos, "expected a chain, set or object, found %s", excerpt(kind))
		}
		o := p.declareObject(t, objectID{kind, p.name("a name")})
		if slices.ContainsFunc(o.lines, func(l string) bool { return strings.Contains(l, " hook ") || isRule(l) }) {
			s.fail(first.pos, "%s holds rules, but is no chain", excerpt(kind))
		}
		p.warn(s.position(first.pos), "unknown kind of object %s; it is kept as text", excerpt(kind))
	}
}

func splitFlags(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }

// declare reads the name and the body of something in a table.
func (p *Parser) declare(t *table, kind string, start int) {
	name := p.name("a name")
	switch kind {
	case "chain":
		p.declareChain(t, name, start)
	case "set", "map", "meter":
		p.declareSet(t, objectID{kind, name}, start)
	default:
		p.declareObject(t, objectID{kind, name})
	}
}

func (p *Parser) declareObject(t *table, id objectID) *object {
	s := p.source
	var lines []string
	if s.tok.text == "{" {
		p.block(s.advance(), func() { lines = append(lines, p.restOfLine()) })
	} else if !s.atEnd() {
		lines = append(lines, p.restOfLine())
	}
	o := t.objects[id]
	switch {
	case o == nil:
		o = &object{id, p.nextSerial(), lines}
		t.objects[id] = o
	case id.kind == "flowtable":
		o.addDevices(lines)
	case id.kind == "quota" && len(lines) > 0:
		o.lines = lines // the kernel updates no other kind
	}
	return o
}

// addDevices takes the devices from a further declaration of a flowtable.
func (o *object) addDevices(lines []string) {
	var devices []string
	isDevices := func(l string) bool { return strings.HasPrefix(l, "devices") }
	for _, l := range slices.Concat(o.lines, lines) {
		if _, list, found := strings.Cut(l, "="); found && isDevices(l) {
			for _, device := range splitElements(list) {
				if !slices.Contains(devices, device) {
					devices = append(devices, device)
				}
			}
		}
	}
	if len(devices) > 0 {
		o.lines = append(slices.DeleteFunc(o.lines, isDevices), "devices = { "+strings.Join(devices, ", ")+" }")
	}
}

func (o *object) declaration(more ...string) ruleset.Declaration {
	var text strings.Builder
	text.WriteString(o.kind + " " + o.name + " {\n")
	for _, l := range slices.Concat(o.lines, more) {
		if strings.HasPrefix(o.kind, "ct ") {
			l += ";" // old versions of nft take no line break here
		}
		text.WriteString("\t" + l + "\n")
	}
	text.WriteString("}")
	return ruleset.Declaration{Kind: o.kind, Name: o.name, Nft: text.String()}
}

func (t *table) isMap(name string) bool { return t.sets[name] != nil && t.sets[name].kind == "map" }

func (t *table) remove(kind, name string) {
	switch kind {
	case "chain":
		delete(t.chains, name)
	case "set", "map":
		delete(t.sets, name)
	default:
		delete(t.objects, objectID{kind, name})
	}
}

// rename gives a chain a new name. Jumps follow the chain.
func (t *table) rename(c *chain, name string) {
	old := c.Name
	retarget := func(text string) string {
		tokens := tokenize(nil, text)
		for i := len(tokens) - 1; i > 0; i-- {
			if target := tokens[i]; target.value() == old && isVerdictWithChain(tokens[i-1].text) {
				text = text[:target.pos] + name + text[target.end():]
			}
		}
		return text
	}
	for _, other := range t.chains {
		other.eachRule(func(r *rule) { r.Nft = retarget(r.Nft) })
	}
	for _, s := range t.sets {
		for i, element := range s.elements {
			s.elements[i] = retarget(element)
		}
	}
	delete(t.chains, old)
	c.Name, t.chains[name] = name, c
}

// noteUpdates records the sets that a rule changes.
func (t *table) noteUpdates(text string) {
	if !strings.Contains(text, "@") && !strings.Contains(text, "meter") && !strings.Contains(text, "flow table") {
		return
	}
	tokens := tokenize(nil, text)
	pending := false
	for i, tok := range tokens[:len(tokens)-1] {
		switch {
		case tok.text == "add" || tok.text == "update" || tok.text == "delete":
			pending = i == 0 || tokens[i-1].text != "flow"
		case tok.text == "meter" || tok.text == "table":
			t.updated[tokens[i+1].value()], t.metered[tokens[i+1].value()] = true, true
		case tok.kind == setName && pending && tokens[i+1].text != ",":
			t.updated[tok.text[1:]], pending = true, false
			for _, inner := range tokens[i:] {
				if inner.text == "}" {
					break
				}
				if inner.text == "limit" || inner.text == "quota" || inner.text == "count" {
					t.metered[tok.text[1:]] = true
				}
			}
		}
	}
}

package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// set is a named set or map.
type set struct {
	object
	// types has an entry for each field of the key.
	types                        []*datatype
	constant, dynamic, autoMerge bool
	// stateful sets have a limit or the like in each element.
	stateful bool
	// elements holds the text of each, options and data included.
	elements []string
	// index is there once an element was deleted. Deleted ones are "" until settle.
	index *elementIndex

	parsed     *expr
	parsedKeys []*expr
	unreadable bool
}

func (p *Parser) declareSet(t *table, id objectID, start int) {
	s := p.source
	if s.tok.text != "{" {
		s.expected(`"{"`)
	}
	declared := &set{object: object{objectID: id, serial: p.nextSerial()}}
	p.block(s.advance(), func() {
		if p.source.accept("elements") {
			if !p.source.accept("=") {
				p.source.expected(`"="`)
			}
			declared.add(p.elements())
		} else {
			declared.describe(p.restOfLine())
		}
	})
	switch old := t.sets[id.name]; {
	case old != nil:
		old.add(declared.elements)
	case declared.types == nil:
		s.fail(start, "%s %s has no type", id.kind, id.name)
	default:
		t.sets[id.name] = declared
	}
}

// describe takes in one statement of the set's declaration.
func (s *set) describe(text string) {
	s.lines = append(s.lines, text)
	var r reader
	r.load(text)
	head := r.peek()
	r.at++
	switch head {
	case "type":
		for s.types = nil; !r.done() && r.peek() != ":"; r.accept(".") {
			typ := declaredTypes[r.next().text]
			if typ == nil {
				typ = textType
			}
			s.types = append(s.types, typ)
		}
	case "typeof":
		s.types = []*datatype{textType}
		understood(func() { s.types = typesOf(r.concat(packetSide)) })
	case "flags":
		flags := splitFlags(text)
		s.constant = s.constant || slices.Contains(flags, "constant")
		s.dynamic = s.dynamic || slices.Contains(flags, "dynamic")
	case "auto-merge":
		s.autoMerge = true
	case "timeout", "gc-interval", "size", "policy", "comment":
	default:
		s.stateful = s.stateful || head != "counter" || !r.done() && r.peek() != "packets"
	}
}

// elements reads a list of elements in braces.
func (p *Parser) elements() []string {
	s := p.source
	if s.tok.text != "{" && s.tok.kind != variable {
		s.expected("elements in braces")
	}
	return splitElements(p.restOfLine())
}

// splitElements cuts a list in braces at its commas.
func splitElements(list string) (elements []string) {
	s := scanner{text: strings.TrimSpace(list)}
	if strings.HasPrefix(s.text, "{") && strings.HasSuffix(s.text, "}") {
		s.text = s.text[1 : len(s.text)-1]
	}
	for from, depth := 0, 0; ; {
		t := s.scan()
		switch {
		case t.text == "{":
			depth++
		case t.text == "}":
			depth--
		case t.text == "," && depth == 0, t.kind == endOfText:
			if element := strings.TrimSpace(s.text[from:t.pos]); element != "" {
				elements = append(elements, element)
			}
			if from = t.end(); t.kind == endOfText {
				return elements
			}
		}
	}
}

func (s *set) add(elements []string) { s.elements = append(s.elements, elements...) }

func (s *set) elementsText() string { return "{ " + strings.Join(s.elements, ", ") + " }" }

// contents is the final elements, or nil if their syntax is unknown.
func (s *set) contents() *expr {
	if s.parsed == nil && !s.unreadable {
		var r reader
		r.load(s.elementsText())
		s.unreadable = !understood(func() {
			contents := r.setOrName()
			r.require(r.done())
			s.parsed = contents
		})
	}
	return s.parsed
}

// keys is the contents without the data of a map.
func (s *set) keys() []*expr {
	if s.parsedKeys == nil {
		s.parsedKeys = slices.Clone(s.contents().items)
		for i, item := range s.parsedKeys {
			if item.kind == pairExpr {
				s.parsedKeys[i] = item.left
			}
		}
	}
	return s.parsedKeys
}

func (s *set) declaration() ruleset.Declaration {
	if len(s.elements) == 0 {
		return s.object.declaration()
	}
	const width = 80
	var text strings.Builder
	text.WriteString("elements = { ")
	lineStart := 0
	for i, element := range s.elements {
		switch {
		case i > 0 && text.Len()-lineStart+len(element) > width:
			lineStart = text.Len()
			text.WriteString(",\n\t\t")
		case i > 0:
			text.WriteString(", ")
		}
		text.WriteString(element)
	}
	return s.object.declaration(text.String() + " }")
}

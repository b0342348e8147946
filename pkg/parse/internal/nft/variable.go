package nft

import (
	"slices"
	"strings"
)

// scope holds the variables of a file or block, as expanded text.
type scope map[string]string

func (p *Parser) scopeOf(name string) scope {
	for _, s := range slices.Backward(p.scopes) {
		if _, found := s[name]; found {
			return s
		}
	}
	return nil
}

func (p *Parser) define() {
	s := p.source
	command := s.advance()
	name := p.name("a variable's name")
	if command.text == "undefine" {
		holder := p.scopeOf(name)
		if holder == nil {
			s.fail(command.pos, "variable $%s is not defined", name)
		}
		delete(holder, name)
		return
	}
	if !s.accept("=") {
		s.expected(`"="`)
	}
	if s.atEnd() {
		s.expected("a value")
	}
	innermost := &p.scopes[len(p.scopes)-1]
	if _, taken := (*innermost)[name]; taken && command.text == "define" {
		s.fail(command.pos, "variable $%s is already defined; redefine changes it", name)
	}
	value := p.restOfLine()
	if hasOperator(value) {
		value = "(" + value + ")"
	}
	if *innermost == nil {
		*innermost = scope{}
	}
	(*innermost)[name] = value
}

// hasOperator reports whether value needs parentheses to stay one operand.
func hasOperator(value string) (found bool) {
	for s := (scanner{text: value}); ; {
		t := s.scan()
		if t.kind == endOfText || t.text == "{" || t.text == "," || t.text == "." {
			return found && t.kind == endOfText
		}
		op, _ := operator(t.text)
		found = found || op != ""
	}
}

func (p *Parser) valueOf(name string, at int) string {
	holder := p.scopeOf(name)
	if holder == nil {
		p.source.fail(at, "variable $%s is not defined", name)
	}
	if p.expanded += len(holder[name]); p.expanded > maxExpansion {
		p.source.fail(at, "variables expand to more than %d MiB", maxExpansion>>20)
	}
	return holder[name]
}

// expand is the text for the variable t, which follows last.
func (p *Parser) expand(t, last token, inBraces bool) string {
	s := p.source
	value := p.valueOf(t.text[1:], t.pos)
	if isVerdictWithChain(last.text) {
		return strings.Trim(value, `"`)
	}
	wholeElement := inBraces && (last.text == "{" || last.text == ",") && (s.atEnd() || s.tok.text == ",")
	if !wholeElement || value[0] != '{' || value[len(value)-1] != '}' {
		return value
	}
	// A set in a set gives its elements, and an empty one takes its comma with it.
	value = strings.Trim(value[1:len(value)-1], " \t,")
	if value == "" {
		for s.tok.kind == newline || s.tok.kind == remark {
			s.advance()
		}
		s.accept(",")
	}
	return value
}

// expandInString expands the variables in a log prefix. Other dollar signs stay.
func (p *Parser) expandInString(t token) string {
	pieces := strings.Split(t.text, "$")
	for i, piece := range pieces[1:] {
		rest := strings.TrimLeftFunc(piece, func(c rune) bool { return c < 128 && c != '.' && classes[c]&numberByte != 0 })
		if name := piece[:len(piece)-len(rest)]; p.scopeOf(name) != nil {
			pieces[i+1] = strings.ReplaceAll(p.valueOf(name, t.pos), `"`, "") + rest
		} else {
			pieces[i+1] = "$" + piece
		}
	}
	return strings.Join(pieces, "")
}

package nft

import "slices"

type exprKind uint8

const (
	symbolExpr   exprKind = iota // text
	selectorExpr                 // sel
	binaryExpr                   // left text right
	prefixExpr                   // left / right
	rangeExpr                    // left - right
	concatExpr                   // items, joined by dots
	listExpr                     // items, joined by commas
	setExpr                      // items in braces; text is all of it
	namedExpr                    // @text
	pairExpr                     // left : right, an element of a map
	lookupExpr                   // left map right
	verdictExpr                  // text, and the chain as left
	catchAllExpr                 // *
)

type expr struct {
	kind exprKind
	// hidden marks a symbol that was written as <name>.
	hidden bool
	// stateful marks a set with a limit or the like in its elements.
	stateful    bool
	text        string
	sel         *selector
	left, right *expr
	items       []*expr
}

// parts is the fields of a concatenation, or e alone.
func (e *expr) parts() []*expr {
	if e.kind == concatExpr {
		return e.items
	}
	return []*expr{e}
}

// walk visits e and all below it.
func (e *expr) walk(visit func(*expr)) {
	if e == nil {
		return
	}
	visit(e)
	e.left.walk(visit)
	e.right.walk(visit)
	for _, item := range e.items {
		item.walk(visit)
	}
}

// unknownSyntax is the panic by which the reader gives up on a statement.
type unknownSyntax struct{}

// understood runs read and reports whether it came to its end.
func understood(read func()) (ok bool) {
	defer func() {
		if ok {
			return
		}
		if r := recover(); r != (unknownSyntax{}) {
			panic(r)
		}
	}()
	read()
	return true
}

// reader parses the expressions in the text of one statement.
type reader struct {
	text   string
	tokens []token
	at     int
	depth  int
	// nodes is the memory for expressions, which last until the next load.
	nodes []expr
}

func (r *reader) load(text string) {
	r.text, r.tokens = text, tokenize(r.tokens[:0], text)
	r.rewind()
}

func (r *reader) rewind() { r.at, r.depth, r.nodes = 0, 0, r.nodes[:0] }

func (r *reader) node(e expr) *expr {
	if len(r.nodes) == cap(r.nodes) {
		r.nodes = make([]expr, 0, min(2*cap(r.nodes)+16, 1024))
	}
	r.nodes = append(r.nodes, e)
	return &r.nodes[len(r.nodes)-1]
}

func (r *reader) peek() string    { return r.tokens[r.at].text }
func (r *reader) kind() tokenKind { return r.tokens[r.at].kind }
func (r *reader) second() string  { return r.tokens[min(r.at+1, len(r.tokens)-1)].text }
func (r *reader) done() bool      { return r.at == len(r.tokens)-1 }

// since is the text from the token with the given index to the last one read.
func (r *reader) since(first int) string { return r.text[r.tokens[first].pos:r.tokens[r.at-1].end()] }

func (r *reader) require(ok bool) {
	if !ok {
		panic(unknownSyntax{})
	}
}

func (r *reader) next() token {
	r.require(!r.done())
	r.at++
	return r.tokens[r.at-1]
}

func (r *reader) accept(text string) bool {
	if r.peek() != text {
		return false
	}
	r.at++
	return true
}

// oneOf reads one of the words, or returns "".
func (r *reader) oneOf(words ...string) string {
	if slices.Contains(words, r.peek()) {
		return r.next().text
	}
	return ""
}

func (r *reader) expect(words ...string) string {
	found := r.oneOf(words...)
	r.require(found != "")
	return found
}

// name reads a word or a string.
func (r *reader) name() string {
	r.require(r.kind() == word || r.kind() == quoted)
	return r.next().value()
}

func (r *reader) number() uint64 {
	n, ok := parseNumber(r.next().text)
	r.require(ok)
	return n
}

// side says whether words such as "ip" may begin a selector.
type side bool

const (
	packetSide side = true
	valueSide  side = false
)

// operator is the binary operator that a token spells, and how tightly it binds.
func operator(text string) (op string, precedence int) {
	switch text {
	case "|", "or":
		return "|", 1
	case "^", "xor":
		return "^", 2
	case "&", "and":
		return "&", 3
	case "<<", "lshift":
		return "<<", 4
	case ">>", "rshift":
		return ">>", 4
	}
	return "", 0
}

func (r *reader) binary(s side, weakest int) *expr {
	e := r.primary(s)
	for length := 0; ; length++ {
		op, precedence := operator(r.peek())
		if precedence < weakest {
			return e
		}
		r.require(length < maxNesting)
		r.at++
		e = r.node(expr{kind: binaryExpr, text: op, left: e, right: r.binary(s, precedence+1)})
	}
}

// interval reads a value, a prefix or a range.
func (r *reader) interval(s side) *expr {
	e := r.binary(s, 1)
	switch {
	case r.peek() == "/" && startsWithDigit(r.second()) && isNumeral(r.second()):
		r.at++
		return r.node(expr{kind: prefixExpr, left: e, right: r.primary(valueSide)})
	case r.accept("-"):
		return r.node(expr{kind: rangeExpr, left: e, right: r.binary(s, 1)})
	}
	return e
}

func (r *reader) joined(kind exprKind, separator string, first *expr, more func() *expr) *expr {
	if r.peek() != separator {
		return first
	}
	items := append(make([]*expr, 0, 4), first)
	for r.accept(separator) {
		items = append(items, more())
	}
	return r.node(expr{kind: kind, items: items})
}

func (r *reader) concat(s side) *expr {
	return r.joined(concatExpr, ".", r.interval(s), func() *expr { return r.interval(s) })
}

// values reads the right side of a test.
func (r *reader) values() *expr {
	return r.joined(listExpr, ",", r.concat(valueSide), func() *expr { return r.binary(valueSide, 1) })
}

// operand reads the argument of a statement.
func (r *reader) operand() *expr {
	e := r.concat(packetSide)
	if r.accept("map") {
		return r.node(expr{kind: lookupExpr, left: e, right: r.setOrName()})
	}
	return e
}

func (r *reader) setOrName() *expr {
	e := r.primary(valueSide)
	r.require(e.kind == setExpr || e.kind == namedExpr)
	return e
}

func (r *reader) primary(s side) *expr {
	r.depth++
	r.require(r.depth <= 2*maxNesting)
	e := r.atom(s)
	r.depth--
	return e
}

func (r *reader) atom(s side) *expr {
	if s == packetSide {
		if e := r.selector(); e != nil {
			return e
		}
	}
	t := r.next()
	switch t.kind {
	case word, quoted, blanked:
		r.require(!isVerdictWord(t.text))
		return r.node(expr{text: t.value(), hidden: t.kind == blanked})
	case setName:
		return r.node(expr{kind: namedExpr, text: t.text[1:]})
	}
	var e *expr
	switch t.text {
	case "{":
		return r.set()
	case "*":
		return r.node(expr{kind: catchAllExpr})
	case "(":
		e = r.binary(s, 1)
		r.expect(")")
	case "[":
		e = r.node(expr{text: r.name()})
		r.expect("]")
	}
	r.require(e != nil)
	return e
}

// set reads elements up to the closing brace. Sets in sets are flattened.
func (r *reader) set() *expr {
	first := r.at - 1
	set := expr{kind: setExpr}
	for !r.accept("}") {
		key := r.concat(valueSide)
		set.stateful = r.elementOptions() || key.stateful || set.stateful
		keys := []*expr{key}
		if key.kind == setExpr {
			keys = key.items
		}
		if r.accept(":") {
			data := r.data()
			for _, k := range keys {
				set.items = append(set.items, r.node(expr{kind: pairExpr, left: k, right: data}))
			}
		} else {
			set.items = append(set.items, keys...)
		}
		r.require(r.accept(",") || r.peek() == "}")
	}
	set.text = r.since(first)
	return r.node(set)
}

// elementOptions passes over what follows a key, and reports whether a lookup
// of the element may fail or leave a trace.
func (r *reader) elementOptions() (stateful bool) {
	for {
		switch r.peek() {
		case "timeout", "expires", "comment":
			r.at++
			r.name()
		case "counter":
			r.at++
			r.counterValues()
		case "limit", "quota", "ct", "last":
			stateful = true
			for r.peek() != "," && r.peek() != ":" && r.peek() != "}" {
				r.next()
			}
		default:
			return stateful
		}
	}
}

func (r *reader) counterValues() {
	for r.oneOf("packets", "bytes") != "" {
		r.name()
	}
}

func (r *reader) data() *expr {
	if !isVerdictWord(r.peek()) {
		return r.concat(valueSide)
	}
	e := expr{kind: verdictExpr, text: r.next().text}
	if e.text == "jump" || e.text == "goto" {
		first := r.at
		e.left = r.node(expr{text: r.name()})
		for r.tokens[r.at].continues(r.tokens[r.at-1]) {
			r.at++
			e.left.text = r.since(first)
		}
	}
	return r.node(e)
}

func isVerdictWord(text string) bool {
	switch text {
	case "accept", "drop", "continue", "return", "jump", "goto":
		return true
	}
	return false
}

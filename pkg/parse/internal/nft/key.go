package nft

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// wordsSince spells the tokens from the given index on with single spaces.
func (r *reader) wordsSince(first int) string {
	words := make([]string, 0, r.at-first)
	for i, t := range r.tokens[first:r.at] {
		if t.text != "," || r.tokens[first+i+1].text != "}" {
			words = append(words, symbolKey(t.value()))
		}
	}
	return strings.Join(words, " ")
}

// symbolKey is the same for a quoted and a bare word, and for a number in any base.
func symbolKey(text string) string {
	if n, ok := parseNumber(text); ok {
		return strconv.FormatUint(n, 10)
	}
	if text == "" || len(text) > 1 && strings.ContainsAny(text, " ,{}@") {
		return strconv.Quote(text)
	}
	return text
}

// typesOf is the datatype of each field of e.
func typesOf(e *expr) []*datatype {
	var types []*datatype
	for _, part := range e.parts() {
		for part.kind == binaryExpr {
			part = part.left
		}
		if part.kind == selectorExpr {
			types = append(types, part.sel.typ)
		} else {
			types = append(types, numberType)
		}
	}
	return types
}

// key spells e, whose fields have the given types, so that equal keys mean the same.
func key(e *expr, types ...*datatype) string {
	typ := numberType
	if len(types) == 1 {
		typ = types[0]
	}
	if i, ok := typ.interval(e); ok && !typ.isIface() {
		return typ.spell(i)
	}
	switch e.kind {
	case symbolExpr:
		if typ.isIface() {
			return strconv.Quote(e.text)
		}
		return symbolKey(e.text)
	case selectorExpr:
		return e.sel.name
	case binaryExpr:
		return binaryKey(e, typ)
	case prefixExpr:
		return key(e.left, typ) + "/" + key(e.right)
	case rangeExpr:
		return key(e.left, typ) + " - " + key(e.right, typ)
	case concatExpr:
		parts := make([]string, len(e.items))
		for i, item := range e.items {
			if len(types) == len(parts) {
				typ = types[i]
			}
			parts[i] = key(item, typ)
		}
		return strings.Join(parts, " . ")
	case listExpr:
		return strings.Join(sortedKeys(e.items, types), ",")
	case setExpr:
		if e.stateful {
			return e.text
		}
		return setKey(e.items, types)
	case namedExpr:
		return "@" + e.text
	case pairExpr:
		return key(e.left, types...) + " : " + key(e.right)
	case lookupExpr:
		return key(e.left) + " map " + key(e.right, typesOf(e.left)...)
	case verdictExpr:
		if e.left != nil {
			return e.text + " " + e.left.text
		}
		return e.text
	}
	return "*"
}

func binaryKey(e *expr, typ *datatype) string {
	s, ok := subjectOf(e)
	switch {
	case !ok:
		return "(" + key(e.left, typ) + " " + e.text + " " + key(e.right, typesOf(e)[0]) + ")"
	case s.plain():
		return s.sel.name
	}
	return s.key()
}

func sortedKeys(items []*expr, types []*datatype) []string {
	keys := make([]string, len(items))
	for i, item := range items {
		keys[i] = key(item, types...)
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func setKey(items []*expr, types []*datatype) string {
	keys := sortedKeys(items, types)
	if len(keys) == 1 {
		return keys[0]
	}
	return "{ " + strings.Join(keys, ", ") + " }"
}

// hidesValue reports whether e holds a value that someone blanked out. An address
// that cannot be read counts as one, unless it looks like a host name.
func hidesValue(e *expr, types []*datatype) (hides bool) {
	wantsAddress := len(types) == 1 && (types[0].spelling == asAddress || types[0].spelling == asMAC)
	e.walk(func(e *expr) {
		if e.kind != symbolExpr || isNumeral(e.text) {
			return
		}
		hides = hides || e.hidden || looksBlanked(e.text)
		if wantsAddress && !looksLikeHost(e.text) {
			_, readable := types[0].parse(e.text)
			hides = hides || !readable
		}
	})
	return hides
}

// looksBlanked reports whether text has a part such as the x in 10.0.x.1 or 22xx.
func looksBlanked(text string) bool {
	for part := range strings.FieldsFuncSeq(strings.ToLower(text), func(c rune) bool { return c == '.' || c == ':' || c == '/' }) {
		if strings.Trim(part, "x*") == "" || strings.Contains(part, "xx") || strings.Contains(part, "redacted") {
			return true
		}
	}
	return strings.Contains(text, "..")
}

func looksLikeHost(text string) bool {
	dot := strings.LastIndexByte(text, '.')
	top := text[dot+1:]
	return text == "localhost" || dot > 0 && len(top) > 1 && strings.Trim(top, "abcdefghijklmnopqrstuvwxyz") == ""
}

func caseKey(mapKey string, v ruleset.Verdict) string {
	return strings.TrimSpace(mapKey + " gives " + v.Kind.String() + " " + v.Target)
}

// digest stands for a text that may be long and is needed many times.
func digest(text string) string {
	if len(text) <= 128 {
		return text
	}
	return fmt.Sprintf("#%x", sha256.Sum256([]byte(text)))
}

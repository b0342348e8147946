package nft

import "slices"

// Older versions of nft fuse the tests of neighbouring header fields into one
// comparison, wherever they stand in the rule. Two "!=" then fail only together,
// a test of one flag becomes a test of them all, and a test can move across a
// log or a limit. The listing does not tell, so such tests are unknowns.

// comparison is a test of a header field against one value.
type comparison struct {
	sel *selector
	op  string
	// first is the index of its first token, and effects counts those before it.
	first, effects int
}

func (s *selector) isRaw() bool { return s.name[0] == '@' }

func (s *selector) inHeader() bool {
	return s.layer == linkLayer || s.layer == ipv4Layer || s.layer == ipv6Layer || s.layer == transportLayer || s.isRaw()
}

// noteComparison adds to c.fused the tests whose meaning fusion would change.
func (c *compiler) noteComparison(t test) {
	if t.left.kind != selectorExpr || !t.left.sel.inHeader() || t.left.sel.typ.spelling == asAddress {
		return
	}
	right := t.right
	if right.kind == setExpr && len(right.items) == 1 {
		right = right.items[0]
	}
	single := right.kind == symbolExpr || right.kind == binaryExpr || right.kind == listExpr
	if !single || t.op != implicit && t.op != "==" && t.op != "!=" {
		return
	}
	b := comparison{t.left.sel, t.op, t.first, c.effects}
	if b.op == implicit && b.sel.typ.bitmask {
		b.op = anyBit
	}
	for _, a := range c.comparisons {
		neighbours := a.sel.isRaw() || b.sel.isRaw() ||
			a.sel.layer == b.sel.layer && (a.sel.order == b.sel.order+1 || b.sel.order == a.sel.order+1)
		if neighbours && (a.op == "!=") == (b.op == "!=") &&
			(a.op == "!=" || a.op == anyBit || b.op == anyBit || a.effects != b.effects) {
			for _, first := range []int{a.first, b.first} {
				if !slices.Contains(c.fused, first) {
					c.fused = append(c.fused, first)
				}
			}
		}
	}
	c.comparisons = append(c.comparisons, b)
}

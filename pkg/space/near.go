package space

// Near remembers which boxes of an index overlap one box, so that a series of questions
// about parts of that box costs one search. The zero value remembers nothing.
type Near struct {
	// first identifies the list of boxes, which indexes made by Except share.
	first     *Box
	box       Box
	positions []int
}

// maxNear is the number of neighbours beyond which the index does as well.
const maxNear = 128

// Focus makes n remember the neighbours of b in x, which must hide nothing that a later
// question wants to find.
func (n *Near) Focus(x *Index, b Box) {
	n.first, n.box, n.positions = nil, b, n.positions[:0]
	if len(x.axes) > 0 && !x.Find(b, 0, len(x.boxes), func(i int) bool {
		n.positions = append(n.positions, i)
		return len(n.positions) > maxNear
	}) {
		n.first = &x.boxes[0]
	}
}

// Find is x.Find, from memory if it can be.
func (n *Near) Find(x *Index, b Box, from, to int, stop func(int) bool) bool {
	if n.first == nil || len(x.boxes) == 0 || n.first != &x.boxes[0] || !n.box.Contains(b) {
		return x.Find(b, from, to, stop)
	}
	for _, i := range n.positions {
		if i >= from && i < to && (x.hidden == nil || x.hidden[i/64]>>(i%64)&1 == 0) && b.Overlaps(x.boxes[i]) && stop(i) {
			return true
		}
	}
	return false
}

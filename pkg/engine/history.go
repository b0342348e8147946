package engine

import (
	"fmt"

	"example.com/mirage-agent/pkg/space"
)

// history is the effects that a packet has met, the latest first. Equal histories are
// the same pointer, in whichever program they arise.
type history struct {
	effect  *effect
	earlier *history
}

// histories interns histories, and names the unknown values that arise in them.
type histories struct {
	dims  *dimensions
	nodes map[historyKey]*history
	fresh map[freshKey]space.Dim
	// guesses is the unknowns that stand for a gap in the model, such as what a statement
	// that is not understood does. Unlike a match, one may never take some of its values.
	guesses map[space.Dim]bool
}

type historyKey struct {
	earlier *history
	effect  string
}

type freshKey struct {
	since *history
	dim   space.Dim
	scope int
}

func newHistories(dims *dimensions) *histories {
	return &histories{dims, map[historyKey]*history{}, map[freshKey]space.Dim{}, map[space.Dim]bool{}}
}

func (hs *histories) then(h *history, e *effect) *history {
	key := historyKey{h, e.key}
	if hs.nodes[key] == nil {
		hs.nodes[key] = &history{e, h}
	}
	return hs.nodes[key]
}

// beforeTracking is the scope of connection fields that tracking has not filled in yet.
const beforeTracking = -1

// valueOf says where a dimension's present value comes from, after the writes in h: a
// known value, or another dimension. A scope other than 0 parts an unknown from those of
// the same dimension in other scopes.
func (hs *histories) valueOf(h *history, d space.Dim, scope int) (space.Dim, space.Set) {
	for ; h != nil; h = h.earlier {
		if h.effect.sets.Confines(d) {
			return 0, h.effect.sets.Get(d)
		}
		if h.effect.releases(d) {
			break
		}
	}
	if h == nil && scope == 0 {
		return d, nil
	}
	key := freshKey{h, d, scope}
	if _, ok := hs.fresh[key]; !ok {
		hs.fresh[key] = hs.dims.unknown(fmt.Sprint("\x00fresh ", len(hs.fresh)), d.Width())
		hs.guesses[hs.fresh[key]] = d <= whim
	}
	return hs.fresh[key], nil
}

// coin is the answer of a stateful effect that has just run. Equal effects share it if
// equally many ran before them: that is what makes their places correspond.
func (hs *histories) coin(ran *history) space.Dim {
	nth := 0
	for h := ran; h != nil; h = h.earlier {
		if h.effect.key == ran.effect.key {
			nth++
		}
	}
	name := fmt.Sprint("\x00coin ", nth, " ", ran.effect.key)
	if ran.effect.scrambles&^unknownFields != 0 {
		return hs.guess(name)
	}
	return hs.dims.unknown(name, 1)
}

// guess is a yes or no that the model has no way to know.
func (hs *histories) guess(name string) space.Dim {
	d := hs.dims.unknown("\x00guess "+name, 1)
	hs.guesses[d] = true
	return d
}

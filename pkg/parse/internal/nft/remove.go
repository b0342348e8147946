package nft

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// elementIndex finds the elements of a set, so that each is read only once
// however many commands delete some.
type elementIndex struct {
	reader
	// places holds the positions in set.elements by key.
	places map[string][]int
	// values has an entry for each element indexed so far. It is nil for one that cannot be cut.
	values []space.Set
}

// read gives the key of an element and, if the set merges its elements, its values.
func (x *elementIndex) read(s *set, element string) (string, space.Set) {
	e := &expr{text: element}
	x.load(element)
	understood(func() { e = x.concat(valueSide) })
	typ := s.types[0]
	if s.autoMerge && len(s.types) == 1 && element != "*" && (typ.spelling == asNumber || typ.spelling == asAddress) {
		if values, ok := typ.set(e); ok {
			return key(e, typ), values
		}
	}
	return key(e, s.types...), nil
}

// catchUp indexes the elements that were added since the last call.
func (x *elementIndex) catchUp(s *set) {
	for i := len(x.values); i < len(s.elements); i++ {
		k, values := x.read(s, s.elements[i])
		x.places[k], x.values = append(x.places[k], i), append(x.values, values)
	}
}

// remove takes elements away, and returns the first that the set did not hold.
func (s *set) remove(elements []string) (missing string) {
	if s.index == nil {
		s.index = &elementIndex{places: map[string][]int{}}
	}
	x, removed := s.index, map[string]bool{}
	for _, element := range elements {
		x.catchUp(s)
		k, cut := x.read(s, element)
		found := removed[k]
		for _, i := range x.places[k] {
			found = found || s.elements[i] != ""
			s.elements[i], x.values[i] = "", nil
		}
		delete(x.places, k)
		if len(cut) > 0 {
			found = s.cutOut(cut) || found
		}
		if removed[k] = found; !found && missing == "" {
			missing = element
		}
	}
	return missing
}

// cutOut takes values out of the intervals of a set that merges its elements.
func (s *set) cutOut(cut space.Set) (found bool) {
	lo, hi := cut[0].Lo, cut[len(cut)-1].Hi
	for i, values := range s.index.values {
		// The bounds rule out nearly all, and cost less.
		if len(values) == 0 || hi.Less(values[0].Lo) || values[len(values)-1].Hi.Less(lo) || !values.Overlaps(cut) {
			continue
		}
		found, s.elements[i], s.index.values[i] = true, "", nil
		for _, rest := range values.Subtract(cut) {
			s.elements = append(s.elements, s.types[0].spell(rest))
		}
	}
	return found
}

// settle closes the gaps that remove left.
func (s *set) settle() {
	s.elements, s.index = slices.DeleteFunc(s.elements, func(element string) bool { return element == "" }), nil
}

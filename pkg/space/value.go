// Package space is the geometry under the analysis: sets of 128-bit values,
// boxes that hold one set for each dimension, and an index over boxes.
// It knows nothing of firewalls.
//
// Sets and boxes are immutable. Operations share memory with their operands,
// so no caller may write to a result.
package space

import (
	"encoding/binary"
	"math/bits"
)

// Value is an unsigned 128-bit number, wide enough for an IPv6 address or an
// interface name.
type Value struct{ High, Low uint64 }

// V widens n.
func V(n uint64) Value { return Value{Low: n} }

// FromBytes reads at most 16 bytes as a big-endian number.
func FromBytes(b []byte) Value {
	var wide [16]byte
	copy(wide[16-len(b):], b)
	return Value{binary.BigEndian.Uint64(wide[:8]), binary.BigEndian.Uint64(wide[8:])}
}

// Ones is the largest value of the given width in bits.
func Ones(width int) Value {
	if width > 64 {
		return Value{1<<(width-64) - 1, 1<<64 - 1}
	}
	return Value{Low: 1<<width - 1}
}

// Bytes is v in big-endian order.
func (v Value) Bytes() (b [16]byte) {
	binary.BigEndian.PutUint64(b[:8], v.High)
	binary.BigEndian.PutUint64(b[8:], v.Low)
	return b
}

// Less reports whether v < w.
func (v Value) Less(w Value) bool {
	return v.High < w.High || v.High == w.High && v.Low < w.Low
}

// Compare orders values as cmp.Compare does.
func (v Value) Compare(w Value) int {
	switch {
	case v == w:
		return 0
	case v.Less(w):
		return -1
	}
	return 1
}

// Next is v+1. It wraps around.
func (v Value) Next() Value {
	low, carry := bits.Add64(v.Low, 1, 0)
	return Value{v.High + carry, low}
}

// Prev is v-1. It wraps around.
func (v Value) Prev() Value { return v.minus(V(1)) }

func (v Value) minus(w Value) Value {
	low, borrow := bits.Sub64(v.Low, w.Low, 0)
	return Value{v.High - w.High - borrow, low}
}

func lesser(v, w Value) Value {
	if w.Less(v) {
		return w
	}
	return v
}

func greater(v, w Value) Value {
	if v.Less(w) {
		return w
	}
	return v
}

// Interval holds the values from Lo to Hi, both included.
type Interval struct{ Lo, Hi Value }

// Block is the interval of all values that equal v but for its lowest free
// bits, as in a CIDR prefix.
func Block(v Value, free int) Interval {
	m := Ones(free)
	return Interval{Value{v.High &^ m.High, v.Low &^ m.Low}, Value{v.High | m.High, v.Low | m.Low}}
}

// FreeBits is the inverse of Block. It reports false if i is no block.
func (i Interval) FreeBits() (int, bool) {
	free := bits.OnesCount64(i.Lo.High^i.Hi.High) + bits.OnesCount64(i.Lo.Low^i.Hi.Low)
	return free, Block(i.Lo, free) == i
}

func (i Interval) size() float64 {
	d := i.Hi.minus(i.Lo)
	return float64(d.High)*(1<<64) + float64(d.Low) + 1
}

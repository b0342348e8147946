package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
)

// profile is one of the paper's three security officers. The paper gives only the ends of
// the scale; the middle is halfway.
type profile struct {
	name string
	// overlap is the chance that a rule overlaps an earlier one.
	overlap float64
}

var profiles = []profile{{"beginner", 0.05}, {"intermediate", 0.475}, {"expert", 0.90}}

type span struct{ lo, hi uint32 }

// Each fresh rule gets a cell of addresses to itself, so it overlaps no other.
const cellSize = 1 << 12

type generatedRule struct {
	cell           uint32
	udp            bool
	src, dst, port span
}

func writeProfile(path string, p profile, rules int) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(file)
	generate(out, p, rules)
	return errors.Join(out.Flush(), file.Close())
}

// generate writes the same rules for the same arguments.
func generate(w io.Writer, p profile, rules int) {
	rng := rand.New(rand.NewPCG(uint64(rules), uint64(p.overlap*1000)))
	// around is a span of up to 256 values, within limit, that holds a value of s.
	around := func(s span, limit uint32) span {
		inside := s.lo + rng.Uint32N(s.hi-s.lo+1)
		return span{inside - min(inside, rng.Uint32N(128)), min(inside+1+rng.Uint32N(128), limit)}
	}
	cells := rng.Perm(rules)
	made := make([]generatedRule, 0, rules)
	fmt.Fprint(w, "table ip bench {\n\tchain input {\n\t\ttype filter hook input priority filter; policy drop;\n")
	for i := range rules {
		r := generatedRule{uint32(cells[i]), rng.IntN(4) == 0, span{0, cellSize - 2}, span{0, cellSize - 2}, span{1, 65534}}
		if i > 0 && rng.Float64() < p.overlap {
			r = made[rng.IntN(i)]
		}
		r.src, r.dst, r.port = around(r.src, cellSize-1), around(r.dst, cellSize-1), around(r.port, 65535)
		made = append(made, r)
		proto, verdict := "tcp", []string{"accept", "drop"}[rng.IntN(2)]
		if r.udp {
			proto = "udp"
		}
		fmt.Fprintf(w, "\t\tip saddr %s ip daddr %s %s dport %d-%d %s\n",
			addresses(11<<24+r.cell*cellSize, r.src), addresses(10<<24+r.cell%256*cellSize, r.dst), proto, r.port.lo, r.port.hi, verdict)
	}
	fmt.Fprint(w, "\t}\n}\n")
}

func addresses(base uint32, s span) string {
	addr := func(n uint32) netip.Addr {
		return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
	}
	return fmt.Sprintf("%s-%s", addr(base+s.lo), addr(base+s.hi))
}

package host

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// origin says which tools print a rule faithfully. iptables-save prints whatever
// it half understands of a native rule and says nothing of the rest, so it is
// believed only for rules that are built the way iptables builds them.
type origin int

const (
	// native rules are for nft alone.
	native origin = iota
	// plain rules could be the work of either tool, and both print them.
	plain
	// xtables rules use an extension of iptables, at which nft only guesses.
	xtables
	// hybrid rules use an extension and something that iptables never writes.
	hybrid
)

type expression struct {
	name string
	data attributes
}

func (e expression) verdict() (code int32, chain string, ok bool) {
	if e.name != "immediate" {
		return 0, "", false
	}
	v := e.data.get(unix.NFTA_IMMEDIATE_DATA).get(unix.NFTA_DATA_VERDICT)
	return int32(v.number(unix.NFTA_VERDICT_CODE)), v.text(unix.NFTA_VERDICT_CHAIN), v != nil
}

func originOf(exprs []expression, family ruleset.Family) origin {
	var extension, foreign bool
	for _, e := range exprs {
		switch e.name {
		case "match", "target":
			extension = true
		case "meta", "payload", "bitwise", "cmp", "range", "limit", "counter", "log", "immediate":
		default:
			foreign = true
		}
	}
	counter := slices.IndexFunc(exprs, func(e expression) bool { return e.name == "counter" })
	switch {
	case extension && foreign:
		return hybrid
	case extension:
		return xtables
	case counter >= 0 && plainTests(exprs[:counter], family) && plainTarget(exprs[counter+1:]):
		return plain
	}
	return native
}

func plainTarget(exprs []expression) bool {
	switch len(exprs) {
	case 0:
		return true
	case 1:
		if exprs[0].name == "log" { // -j NFLOG
			return exprs[0].data.get(unix.NFTA_LOG_GROUP) != nil
		}
		code, _, ok := exprs[0].verdict()
		const drop, accept = 0, 1
		return ok && slices.Contains([]int32{drop, accept, unix.NFT_JUMP, unix.NFT_GOTO, unix.NFT_RETURN}, code)
	case 2: // -j TRACE
		return exprs[0].name == "immediate" && bytes.HasPrefix(exprs[0].data.value(unix.NFTA_IMMEDIATE_DATA), []byte{1}) &&
			exprs[1].name == "meta" && exprs[1].data.number(unix.NFTA_META_KEY) == unix.NFT_META_NFTRACE
	}
	return false
}

// option is a set of iptables options. A rule can hold each only once.
type option int

const (
	optIn option = 1 << iota
	optOut
	optProto
	optSrc
	optDst
	optFragment
	optSrcPort
	optDstPort
	optFlags
	optMark
)

// test is a load, a mask if any, and a comparison.
type test struct {
	load           expression
	mask, value    []byte
	equal, isRange bool
}

// plainTests reports whether iptables-save prints all the tests, each on its own
// side of any rate limit.
func plainTests(exprs []expression, family ruleset.Family) bool {
	const (
		header    = optIn | optOut | optProto | optSrc | optDst | optFragment
		transport = optSrcPort | optDstPort | optFlags
	)
	var used option
	var proto byte
	for len(exprs) > 0 {
		switch {
		case plainLimit(exprs[0]):
			// The header is printed first, and the transport tests all together.
			if used |= header; used&transport != 0 {
				used |= transport
			}
			exprs = exprs[1:]
			continue
		case unusedLoad(exprs):
			exprs = exprs[1:]
			continue
		}
		t, rest, ok := nextTest(exprs)
		if !ok {
			return false
		}
		opt := t.option(family, proto)
		if opt == 0 || used&opt != 0 {
			return false
		}
		if opt == optProto && t.equal {
			proto = t.value[0]
		}
		used, exprs = used|opt, rest
	}
	return true
}

// unusedLoad finds what iptables makes of "-i +": a name that nothing compares.
func unusedLoad(exprs []expression) bool {
	key := exprs[0].data.number(unix.NFTA_META_KEY)
	return exprs[0].name == "meta" && (key == unix.NFT_META_IIFNAME || key == unix.NFT_META_OIFNAME) &&
		(len(exprs) == 1 || slices.Contains([]string{"meta", "payload", "limit"}, exprs[1].name))
}

func plainLimit(e expression) bool {
	const day = 24 * 60 * 60
	return e.name == "limit" && e.data.number(unix.NFTA_LIMIT_TYPE) == unix.NFT_LIMIT_PKTS &&
		e.data.number(unix.NFTA_LIMIT_FLAGS) == 0 && e.data.number(unix.NFTA_LIMIT_UNIT) <= day
}

func nextTest(exprs []expression) (t test, rest []expression, ok bool) {
	t.load, rest = exprs[0], exprs[1:]
	if len(rest) > 0 && rest[0].name == "bitwise" {
		t.mask = rest[0].data.value(unix.NFTA_BITWISE_MASK)
		if t.mask == nil || !allZero(rest[0].data.value(unix.NFTA_BITWISE_XOR)) {
			return t, nil, false
		}
		rest = rest[1:]
	}
	if len(rest) == 0 {
		return t, nil, false
	}
	switch data := rest[0].data; rest[0].name {
	case "cmp":
		op := data.number(unix.NFTA_CMP_OP)
		t.value, t.equal = data.value(unix.NFTA_CMP_DATA), op == unix.NFT_CMP_EQ
		return t, rest[1:], len(t.value) > 0 && (t.equal || op == unix.NFT_CMP_NEQ) && t.withinMask()
	case "range":
		t.isRange = true
		return t, rest[1:], true
	}
	return t, nil, false
}

// withinMask fails for a test that can never be equal, which iptables would
// print as an ordinary one.
func (t test) withinMask() bool {
	for i := range min(len(t.mask), len(t.value)) {
		if t.value[i]&^t.mask[i] != 0 {
			return false
		}
	}
	return true
}

// option is what iptables calls the test in a rule for the given protocol, or 0.
func (t test) option(family ruleset.Family, proto byte) option {
	data := t.load.data
	base, offset := data.number(unix.NFTA_PAYLOAD_BASE), data.number(unix.NFTA_PAYLOAD_OFFSET)
	length := data.number(unix.NFTA_PAYLOAD_LEN)
	switch {
	case t.load.name == "payload" && base == unix.NFT_PAYLOAD_TRANSPORT_HEADER:
		return t.transportOption(offset, length, proto)
	case t.isRange:
		return 0
	case t.load.name == "payload" && base == unix.NFT_PAYLOAD_NETWORK_HEADER:
		return t.networkOption(offset, length, family)
	case t.load.name == "meta":
		return t.metaOption(data.number(unix.NFTA_META_KEY))
	}
	return 0
}

func (t test) metaOption(key uint64) option {
	switch {
	case key == unix.NFT_META_MARK:
		return optMark
	case t.mask != nil:
		return 0
	case key == unix.NFT_META_L4PROTO && !allZero(t.value): // -p 0 means any
		return optProto
	case key == unix.NFT_META_IIFNAME && plainInterface(t.value):
		return optIn
	case key == unix.NFT_META_OIFNAME && plainInterface(t.value):
		return optOut
	}
	return 0
}

// plainInterface rules out names that iptables-save prints as something else.
func plainInterface(value []byte) bool {
	name := bytes.TrimRight(value, "\x00")
	return len(name) > 0 && !bytes.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r == '"' || r == '+' })
}

func (t test) networkOption(offset, length uint64, family ruleset.Family) option {
	v4, v6 := family == ruleset.IP, family == ruleset.IP6
	switch {
	case t.mask != nil && allZero(t.mask):
		return 0
	case v4 && offset == 12 && length <= 4, v6 && offset == 8 && length <= 16:
		return optSrc
	case v4 && offset == 16 && length <= 4, v6 && offset == 24 && length <= 16:
		return optDst
	case v4 && offset == 9 && length == 1 && t.mask == nil && !allZero(t.value):
		return optProto
	case v4 && offset == 6 && bytes.Equal(t.mask, []byte{0x1f, 0xff}) && allZero(t.value):
		return optFragment
	}
	return 0
}

func (t test) transportOption(offset, length uint64, proto byte) option {
	const namedFlags = 0x3f // iptables has no word for ECE and CWR
	switch {
	case proto == ruleset.ProtoTCP && offset == 13 && len(t.mask) == 1 && t.mask[0] != 0 && t.mask[0] <= namedFlags && !t.isRange:
		return optFlags
	case proto != ruleset.ProtoTCP && proto != ruleset.ProtoUDP, t.mask != nil:
		return 0
	case offset == 0 && length == 2:
		return optSrcPort
	case offset == 2 && length == 2:
		return optDstPort
	case offset == 0 && length == 4 && t.equal:
		return optSrcPort | optDstPort
	}
	return 0
}

func allZero(b []byte) bool { return len(bytes.TrimLeft(b, "\x00")) == 0 }

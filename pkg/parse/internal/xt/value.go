package xt

import (
	"crypto/sha256"
	"encoding/hex"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/space"
)

const (
	digits = "0123456789"
	lowers = "abcdefghijklmnopqrstuvwxyz"
)

// only reports whether s is made of the given characters, and not empty.
func only(s, chars string) bool { return s != "" && strings.Trim(s, chars) == "" }

var (
	blank    = regexp.MustCompile(`[<>$*?{}%#]|\.\.\.|(?i)(^|[.:/,-])[0-9]*[xyz]+($|[.:/,-])|(?i)xx|redacted|censored`)
	hostName = regexp.MustCompile(`^([a-z0-9][a-z0-9-]*\.)*[a-z][a-z0-9-]+\.?$`)
)

// blanked reports whether a value was hidden before publishing, or is a variable.
func blanked(value string) bool { return !only(value, digits+".:/,") && blank.MatchString(value) }

// number reads as C's strtoul does: 0x is hexadecimal and 0 octal.
func number(s string, bits int) (uint64, bool) {
	base := 10
	switch {
	case s == "" || s[0] < '0' || s[0] > '9':
		return 0, false
	case strings.HasPrefix(s, "0x"), strings.HasPrefix(s, "0X"):
		s, base = s[2:], 16
	case s[0] == '0':
		base = 8
	}
	n, err := strconv.ParseUint(s, base, bits)
	return n, err == nil
}

// isPadded reports whether a port or range has a leading zero. Some extensions read that as
// octal or as decimal, depending on the version of iptables.
func isPadded(ports string) bool {
	first, second, _ := strings.Cut(ports, ":")
	return len(first) > 1 && first[0] == '0' || len(second) > 1 && second[0] == '0'
}

func number32(s string) (uint64, bool) { return number(s, 32) }

func port(s string) (uint64, bool) {
	if n, ok := number(s, 16); ok {
		return n, true
	}
	return vocab.Services.Number(s)
}

func protocolNumber(s string) (uint64, bool) {
	if n, ok := number(s, 8); ok {
		return n, true
	}
	switch s = strings.ToLower(s); s {
	case "all":
		return 0, true
	case "icmp6":
		s = "icmpv6"
	case "ipv6-mh":
		s = "mh"
	}
	return vocab.Protocols.Number(s)
}

// bounds reads "n" or "lo:hi", where a missing end is 0 or most.
func bounds(s, separator string, most uint64, read func(string) (uint64, bool)) (lo, hi uint64, ok bool) {
	first, second, isRange := strings.Cut(s, separator)
	if !isRange {
		lo, ok = read(s)
		return lo, lo, ok && lo <= most
	}
	loOK, hiOK := true, true
	if hi = most; first != "" {
		lo, loOK = read(first)
	}
	if second != "" {
		hi, hiOK = read(second)
	}
	return lo, hi, loOK && hiOK && lo <= most && hi <= most
}

func spellBounds(lo, hi uint64) string {
	if lo == hi {
		return strconv.FormatUint(lo, 10)
	}
	return strconv.FormatUint(lo, 10) + "-" + strconv.FormatUint(hi, 10)
}

// markValue reads "value[/mask]".
func markValue(s string) (value, mask uint32, ok bool) {
	first, second, masked := strings.Cut(s, "/")
	v, ok := number32(first)
	if !masked {
		return uint32(v), ^uint32(0), ok
	}
	m, maskOK := number32(second)
	return uint32(v), uint32(m), ok && maskOK
}

// parseAddr reads an address as iptables does: 10.1 is 10.1.0.0, and 010 is 8.
func parseAddr(s string) (netip.Addr, bool) {
	if addr, err := netip.ParseAddr(s); err == nil {
		return addr, addr.Zone() == ""
	}
	var octets [4]byte
	i := 0
	for part := range strings.SplitSeq(s, ".") {
		n, ok := number(part, 8)
		if !ok || i == len(octets) {
			return netip.Addr{}, false
		}
		octets[i] = byte(n)
		i++
	}
	return netip.AddrFrom4(octets), true
}

func parseMAC(s string) (space.Value, bool) {
	var mac net.HardwareAddr
	for part := range strings.SplitSeq(s, ":") {
		n, err := strconv.ParseUint(part, 16, 8)
		if err != nil || len(mac) == 6 {
			return space.Value{}, false
		}
		mac = append(mac, byte(n))
	}
	return space.FromBytes(mac), len(mac) == 6
}

// pick is the index of the first name that s abbreviates, in any case, or -1.
func pick(s string, names ...string) int {
	for i, name := range names {
		if s != "" && len(s) <= len(name) && strings.EqualFold(s, name[:len(s)]) {
			return i
		}
	}
	return -1
}

// pickBits reads a list of names. Bit i stands for names[i].
func pickBits(list string, names ...string) (bits uint, ok bool) {
	for s := range strings.SplitSeq(list, ",") {
		i := pick(strings.TrimSpace(s), names...)
		if i < 0 {
			return 0, false
		}
		bits |= 1 << i
	}
	return bits, true
}

// named lists the names whose bits are set.
func named(bits uint, names ...string) []string {
	var list []string
	for i, name := range names {
		if bits&(1<<i) != 0 {
			list = append(list, name)
		}
	}
	return list
}

// digest stands for a text of any length in a key.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

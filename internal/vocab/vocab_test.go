package vocab

import (
	"maps"
	"testing"
)

func TestNames(t *testing.T) {
	if n, ok := Services.Number("ssh"); n != 22 || !ok {
		t.Errorf("ssh is %d, %v", n, ok)
	}
	if _, ok := Services.Number("no-such-service"); ok {
		t.Error("an unknown service has a number")
	}
	for got, want := range map[string]string{
		ICMPv6Types.Spell(132): "mld-listener-done", ICMPTypes.Spell(99): "99",
		NftProtocol(58): "icmpv6", NftProtocol(112): "112",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestReadNetDB(t *testing.T) {
	got := readNetDB("# a 1\nb 2/tcp c # d\nb 3/udp\nbig 256\nalone\n", 8)
	if want := map[string]uint64{"b": 2, "c": 2}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestIsIdentifier(t *testing.T) {
	for name, want := range map[string]bool{
		"input": true, "ufw-user-input": true, "a.b/c_1": true,
		"": false, "1a": false, "-a": false, "a b": false, "a:b": false, "drop": false, "log": false,
	} {
		if IsIdentifier(name) != want {
			t.Errorf("IsIdentifier(%q) is not %v", name, want)
		}
	}
}

func TestQuote(t *testing.T) {
	if got, exact := Quote(`a; b\ #é`); got != `"a; b\ #é"` || !exact {
		t.Errorf("got %s, %v", got, exact)
	}
	if got, exact := Quote("a\"\nb"); got != `"a' b"` || exact {
		t.Errorf("got %s, %v", got, exact)
	}
}

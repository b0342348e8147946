// Package vocab holds the words that firewall languages use for numbers, and
// nft's rules for names and strings.
package vocab

import (
	"strconv"
	"strings"
)

// Names translates between words and numbers.
type Names struct {
	numbers map[string]uint64
	names   map[uint64]string
	// system, if set, gives the host's own words, for those that are not built in.
	system func() map[string]uint64
}

// newNames reads "word=number" pairs. The first word for a number is its name.
func newNames(pairs string) Names {
	n := Names{numbers: map[string]uint64{}, names: map[uint64]string{}}
	for pair := range strings.FieldsSeq(pairs) {
		word, digits, _ := strings.Cut(pair, "=")
		number, err := strconv.ParseUint(digits, 0, 32)
		if err != nil {
			panic("vocab: bad built-in pair " + pair)
		}
		n.numbers[word] = number
		if _, taken := n.names[number]; !taken {
			n.names[number] = word
		}
	}
	return n
}

// Number is the number that word stands for. It does not read digits.
func (n Names) Number(word string) (uint64, bool) {
	number, ok := n.numbers[word]
	if !ok && n.system != nil {
		number, ok = n.system()[word]
	}
	return number, ok
}

// Name is the built-in word for number.
func (n Names) Name(number uint64) (string, bool) {
	name, ok := n.names[number]
	return name, ok
}

// Spell is the built-in word for number, or else its decimal digits.
func (n Names) Spell(number uint64) string {
	if name, ok := n.names[number]; ok {
		return name
	}
	return strconv.FormatUint(number, 10)
}

// The words of nft.
var (
	ICMPTypes = newNames(`echo-reply=0 destination-unreachable=3 source-quench=4 redirect=5 echo-request=8
		router-advertisement=9 router-solicitation=10 time-exceeded=11 parameter-problem=12
		timestamp-request=13 timestamp-reply=14 info-request=15 info-reply=16
		address-mask-request=17 address-mask-reply=18`)
	ICMPCodes = newNames(`net-unreachable=0 host-unreachable=1 prot-unreachable=2 port-unreachable=3
		frag-needed=4 net-prohibited=9 host-prohibited=10 admin-prohibited=13`)
	ICMPv6Types = newNames(`destination-unreachable=1 packet-too-big=2 time-exceeded=3 parameter-problem=4
		echo-request=128 echo-reply=129 mld-listener-query=130 mld-listener-report=131
		mld-listener-done=132 mld-listener-reduction=132 nd-router-solicit=133 nd-router-advert=134
		nd-neighbor-solicit=135 nd-neighbor-advert=136 nd-redirect=137 router-renumbering=138
		ind-neighbor-solicit=141 ind-neighbor-advert=142 mld2-listener-report=143`)
	ICMPv6Codes = newNames(`no-route=0 admin-prohibited=1 addr-unreachable=3 port-unreachable=4
		policy-fail=5 reject-route=6`)
	// ICMPxCodes are the reject reasons that serve both IP versions.
	ICMPxCodes = newNames(`no-route=0 port-unreachable=1 host-unreachable=2 admin-prohibited=3`)
	// TCPFlags are bits of the flag byte.
	TCPFlags = newNames(`fin=1 syn=2 rst=4 psh=8 ack=16 urg=32 ecn=64 cwr=128`)
	// States are the values of ruleset.State, not the kernel's bits.
	States = newNames(`invalid=0 established=1 related=2 new=3 untracked=4`)
	// StateBits are the kernel's bits for the connection states.
	StateBits = newNames(`invalid=1 established=2 related=4 new=8 untracked=64`)
	// StatusBits are the kernel's bits for the status of a connection.
	StatusBits = newNames(`expected=1 seen-reply=2 assured=4 confirmed=8 snat=16 dnat=32 dying=512`)
	LogLevels  = newNames(`emerg=0 alert=1 crit=2 err=3 warn=4 notice=5 info=6 debug=7 audit=8`)
	// NfProtos are the values of "meta nfproto".
	NfProtos    = newNames(`ipv4=2 ipv6=10`)
	EtherTypes  = newNames(`ip=0x0800 arp=0x0806 ip6=0x86dd vlan=0x8100 8021q=0x8100 8021ad=0x88a8`)
	PacketTypes = newNames(`host=0 unicast=0 broadcast=1 multicast=2 other=3`)
	Days        = newNames(`Sunday=0 Monday=1 Tuesday=2 Wednesday=3 Thursday=4 Friday=5 Saturday=6`)
	DSCPs       = newNames(`cs0=0 be=0 df=0 lephb=1 cs1=8 af11=10 af12=12 af13=14 cs2=16 af21=18 af22=20 af23=22
		cs3=24 af31=26 af32=28 af33=30 cs4=32 af41=34 af42=36 af43=38 cs5=40 va=44 ef=46 cs6=48 cs7=56`)
	IfaceTypes = newNames(`ether=1 ppp=512 ipip=768 ipip6=769 loopback=772 sit=776 ipgre=778`)
)

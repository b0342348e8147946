package xt

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"example.com/mirage-agent/pkg/ruleset"
)

// extension describes a match or a target.
type extension struct {
	specs optionSpecs
	build func(*builder, *use)
	// needsOption extensions are refused without one, so build can rely on it.
	needsOption bool
	// tracks turns connection tracking on.
	tracks bool
	// repeats allows an option to come twice.
	repeats bool
	// unordered says that the order of options matters only where both of a pair of rivals
	// are given. defaults then lists, as "name=value", the options that change nothing.
	unordered bool
	defaults  []string
	rivals    [][2]string
}

func define(specs string, build func(*builder, *use)) *extension {
	return &extension{specs: options(specs), build: build}
}

func (e *extension) needy() *extension     { e.needsOption = true; return e }
func (e *extension) tracking() *extension  { e.tracks = true; return e }
func (e *extension) repeating() *extension { e.repeats = true; return e }
func (e *extension) anyOrder() *extension  { e.unordered = true; return e }

func (e *extension) defaulting(defaults string, rivals ...[2]string) *extension {
	e.defaults, e.rivals = strings.Fields(defaults), rivals
	return e.anyOrder()
}

const portOptions = "!sport|source-port= !dport|destination-port= "

var matches = map[string]*extension{
	"tcp":       define(portOptions+"!tcp-flags== !syn !tcp-option=", ports(ruleset.ProtoTCP)),
	"udp":       define(portOptions, ports(ruleset.ProtoUDP)),
	"udplite":   define(portOptions, ports(protoUDPLite)),
	"sctp":      define(portOptions+"!chunk-types==", ports(protoSCTP)),
	"dccp":      define(portOptions+"!dccp-types= !dccp-option=", ports(protoDCCP)),
	"multiport": define("!sports|source-ports= !dports|destination-ports= !ports=", multiport).needy(),
	"icmp":      define("!icmp-type=", icmp(ruleset.ProtoICMP)),
	"icmp6":     define("!icmpv6-type=", icmp(ruleset.ProtoICMPv6)).needy(),
	"iprange":   define("!src-range= !dst-range=", ipRange).needy(),
	"mac":       define("!mac-source=", mac).needy(),
	"mark":      define("!mark=", mark(ruleset.Mark)).needy(),
	"connmark":  define("!mark=", mark(ruleset.ConnMark)).needy().tracking(),
	"state":     define("!state=", conntrack).needy().tracking(),
	"conntrack": define(`!ctstate= !ctproto= !ctorigsrc= !ctorigdst= !ctreplsrc= !ctrepldst= !ctorigsrcport=
		!ctorigdstport= !ctreplsrcport= !ctrepldstport= !ctstatus= !ctexpire= ctdir=`, conntrack).needy().tracking(),
	"comment": define("comment=", comment).needy(),
	"set": define(`!match-set|set== return-nomatch !update-counters !update-subcounters
		!packets-eq= packets-lt= packets-gt= !bytes-eq= bytes-lt= bytes-gt=`, matchSet).needy(),

	"addrtype": define("!src-type= !dst-type= limit-iface-in limit-iface-out", addrType).needy(),
	"pkttype":  define("!pkt-type=", packetType).needy(),
	"owner":    define("!uid-owner= !gid-owner= !socket-exists suppl-groups", owner).needy(),
	"ttl":      define("!ttl-eq|ttl= ttl-lt= ttl-gt=", hopLimit("ip ttl")).needy(),
	"hl":       define("!hl-eq|hl= hl-lt= hl-gt=", hopLimit("ip6 hoplimit")).needy(),
	"length":   define("!length=", length).needy(),
	"dscp":     define("!dscp= !dscp-class=", dscp).needy(),
	"rt":       define("!rt-type= !rt-segsleft= !rt-len= rt-0-res rt-0-addrs= rt-0-not-strict", routingHeader),
	"rpfilter": define("loose validmark accept-local invert", reversePath),
	"helper":   define("!helper=", helper).needy().tracking(),

	"ah":         define("!ahspi= !ahlen= ahres", pure),
	"cgroup":     define("!path= !cgroup=", pure),
	"connbytes":  define("!connbytes= connbytes-dir= connbytes-mode=", connBytes).tracking().anyOrder(),
	"cpu":        define("!cpu=", pure),
	"devgroup":   define("!src-group= !dst-group=", pure),
	"dst":        define("!dst-len= dst-opts=", pure),
	"ecn":        define("!ecn-tcp-cwr !ecn-tcp-ece !ecn-ip-ect=", pure), //nolint:misspell // ECN-capable transport
	"esp":        define("!espspi=", pure),
	"eui64":      define("", pure),
	"frag":       define("!fragid= !fraglen= fragres fragfirst fragmore fraglast", pure),
	"geoip":      define("!source-country|src-cc= !destination-country|dst-cc=", pure),
	"hbh":        define("!hbh-len= hbh-opts=", pure),
	"ipcomp":     define("!ipcompspi= compres", pure),
	"ipv6header": define("!header= soft", pure),
	"ipvs":       define("!ipvs !vproto= !vaddr= !vport= vdir= !vmethod= !vportctl=", pure),
	"mh":         define("!mh-type=", pure),
	"physdev":    define("!physdev-in= !physdev-out= !physdev-is-in !physdev-is-out !physdev-is-bridged", pure).anyOrder(),
	"policy": define("dir= pol= strict !reqid= !spi= !proto= !mode= !tunnel-src= !tunnel-dst= next", pure).repeating().
		defaulting("pol=ipsec", [2]string{"strict", "next"}),
	"realm":  define("!realm=", pure),
	"socket": define("transparent nowildcard restore-skmark", socket),
	"string": define("algo= from= to= icase !string= !hex-string=", pure).defaulting("from=0"),
	"tcpmss": define("!mss=", pure),
	"time": define("datestart= datestop= timestart= timestop= !monthdays= !weekdays= kerneltz localtz utc contiguous", daytime).
		defaulting("timestart=00:00:00 timestop=23:59:59 datestop=2038-01-19T03:14:07 utc=", [2]string{"kerneltz", "utc"}, [2]string{"localtz", "utc"}),
	"tos": define("!tos=", typeOfService(pure)),
	"u32": define("!u32=", pure),

	"limit":     define("limit= limit-burst=", limit),
	"connlabel": define("!label= set", unknownMatch).tracking(),
	"connlimit": define("!connlimit-upto= !connlimit-above= connlimit-mask= connlimit-saddr connlimit-daddr", connLimit).tracking().
		defaulting("connlimit-saddr=", [2]string{"connlimit-saddr", "connlimit-daddr"}),
	"hashlimit": define(`!hashlimit-upto|hashlimit= !hashlimit-above= hashlimit-burst= hashlimit-mode= hashlimit-srcmask=
		hashlimit-dstmask= hashlimit-name= hashlimit-htable-size= hashlimit-htable-max= hashlimit-htable-expire=
		hashlimit-htable-gcinterval= hashlimit-rate-match hashlimit-rate-interval=`, hashLimit).defaulting("hashlimit-burst=5"),
	"nfacct": define("nfacct-name=", stateful),
	"quota":  define("!quota=", stateful),
	"recent": define("!set !rcheck !update !remove seconds= reap hitcount= rttl name= rsource rdest mask=", recent).
		defaulting("name=DEFAULT rsource= mask=255.255.255.255 mask=ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", [2]string{"rsource", "rdest"}),
	"statistic": define("mode= !probability= !every= packet=", statistic).defaulting("packet=0"),
}

func (b *builder) match(u *use) {
	if u.extension == nil {
		unknownMatch(b, u)
	} else {
		b.extend(u)
	}
}

func (b *builder) extend(u *use) {
	if u.needsOption && len(u.options) == 0 {
		b.failf("%s needs an option such as --%s", u.name, u.specs[0].name)
		return
	}
	b.rule.Conntrack = b.rule.Conntrack || u.tracks
	u.build(b, u)
}

func pure(b *builder, u *use) { b.opaque(u, "") }

func stateful(b *builder, u *use) { b.effect(u, "", ruleset.Effect{Stateful: true}) }

func connBytes(b *builder, u *use) {
	if least, open := strings.CutSuffix(u.valueOr("connbytes", ""), ":"); open {
		u.respell("connbytes", least)
	}
	pure(b, u)
}

func daytime(b *builder, u *use) {
	for _, name := range []string{"timestart", "timestop"} {
		if t, err := time.Parse("15:04", u.valueOr(name, "")); err == nil {
			u.respell(name, t.Format(time.TimeOnly))
		}
	}
	pure(b, u)
}

var serviceTypes = map[string]string{
	"minimize-delay": "16/63", "maximize-throughput": "8/63", "maximize-reliability": "4/63", "minimize-cost": "2/63", "normal-service": "0/63",
}

// typeOfService spells the value of tos or TOS as a number and a mask before it builds.
func typeOfService(build func(*builder, *use)) func(*builder, *use) {
	return func(b *builder, u *use) {
		if o := u.option(u.specs[0].name); o.given() {
			if value, mask, ok := markValue(cmp.Or(serviceTypes[strings.ToLower(o.value())], o.value())); ok {
				u.respell(o.name, fmt.Sprintf("%#x/%#x", value, mask&0xff))
			}
		}
		build(b, u)
	}
}

func connLimit(b *builder, u *use) {
	for i, o := range u.options {
		if opposite := map[string]string{"connlimit-upto": "connlimit-above", "connlimit-above": "connlimit-upto"}[o.name]; o.negated {
			u.options[i] = option{name: opposite, values: o.values}
		}
	}
	field, _ := source.addr(b.ipv6())
	u.respell("connlimit-mask", u.valueOr("connlimit-mask", strconv.Itoa(field.Width())))
	stateful(b, u)
}

// statistic keeps a probability in 31 bits.
func statistic(b *builder, u *use) {
	if p, err := strconv.ParseFloat(u.valueOr("probability", ""), 64); err == nil {
		u.respell("probability", strconv.FormatFloat(math.Round(p*(1<<31))/(1<<31), 'f', 11, 64))
	}
	stateful(b, u)
}

// hashLimit has one table, and one rate, for each name in a family.
func hashLimit(b *builder, u *use) {
	for _, name := range []string{"hashlimit-upto", "hashlimit-above"} {
		rate, unit, _ := strings.Cut(u.valueOr(name, ""), "/")
		if i := pick(cmp.Or(unit, "second"), "second", "minute", "hour", "day"); i >= 0 && only(rate, digits) {
			u.respell(name, rate+[]string{"/sec", "/min", "/hour", "/day"}[i])
		}
	}
	b.share(string(b.table.Family)+" hashlimit "+u.valueOr("hashlimit-name", ""), u.key())
	stateful(b, u)
}

// recent has one list, and one mask, for each name.
func recent(b *builder, u *use) {
	mask := u.valueOr("mask", "")
	if strings.Trim(mask, "f:") == "" || mask == "255.255.255.255" {
		mask = ""
	}
	b.share("recent "+u.valueOr("name", "DEFAULT"), mask)
	stateful(b, u)
}

func (b *builder) share(name, settings string) {
	b.rule.Shares = append(b.rule.Shares, ruleset.Shared{Name: name, Settings: settings})
}

// settleShares adds to the keys of the rules that disagree on shared state all their
// settings in order, since any of those may be the first to be loaded.
func settleShares(tables []*ruleset.Table) {
	seen, all := map[ruleset.Shared]bool{}, map[string][]string{}
	for rule := range rulesOf(tables) {
		for _, s := range rule.Shares {
			if !seen[s] {
				seen[s], all[s.Name] = true, append(all[s.Name], s.Settings)
			}
		}
	}
	disputes := map[string]string{}
	for name, settings := range all {
		if len(settings) > 1 {
			disputes[name] = " among " + digest(fmt.Sprintf("%q", settings))
		}
	}
	for rule := range rulesOf(tables) {
		for _, s := range rule.Shares {
			for i, step := range rule.Steps {
				if e, ok := step.(ruleset.Effect); ok && e.Stateful && e.Nft == "" {
					e.Key += disputes[s.Name]
					rule.Steps[i] = e
				}
			}
		}
	}
}

func unknownMatch(b *builder, u *use) {
	for _, o := range u.options {
		// Its options take a varying number of values, so it has no entry of its own.
		if u.name == "rateest" && strings.TrimRight(o.name, "12") == "-rateest" {
			b.share("rateest "+o.value(), "")
		}
	}
	b.rule.MayReassemble = true
	b.effect(u, "", ruleset.Effect{Stateful: true, Reach: ruleset.ChangesOpaque})
}

func socket(b *builder, u *use) {
	b.rule.MayReassemble = true
	if !u.has("restore-skmark") {
		pure(b, u)
		return
	}
	e := writes(ruleset.Mark)
	e.Stateful = true
	b.effect(u, "", e)
}

func comment(b *builder, u *use) {
	if b.rule.Comment != "" {
		b.rule.Comment += " "
	}
	b.rule.Comment += u.options[0].value()
}

package xt

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var standardVerdicts = map[string]ruleset.VerdictKind{"ACCEPT": ruleset.Accept, "DROP": ruleset.Drop, "RETURN": ruleset.Return}

const markOptions = "set-xmark= set-mark= and-mark= or-mark= xor-mark= "

var targets = map[string]*extension{
	"ACCEPT": define("", standard),
	"DROP":   define("", standard),
	"RETURN": define("", standard),

	"REJECT":     define("reject-with=", reject),
	"QUEUE":      define("", queue),
	"NFQUEUE":    define("queue-num= queue-balance= queue-bypass queue-cpu-fanout", queue),
	"DNAT":       define("to-destination= random persistent", nat("dnat")).needy().tracking(),
	"SNAT":       define("to-source= random random-fully persistent", nat("snat")).needy().tracking(),
	"MASQUERADE": define("to-ports= random random-fully", nat("masquerade")).tracking(),
	"REDIRECT":   define("to-ports= random", nat("redirect")).tracking(),
	"NETMAP":     define("to=", netMap).needy().tracking(),

	"LOG":       define("log-prefix= log-level= log-tcp-sequence log-tcp-options log-ip-options log-uid log-macdecode", log),
	"NFLOG":     define("nflog-prefix= nflog-group= nflog-range= nflog-size= nflog-threshold=", nflog),
	"ULOG":      define("ulog-prefix= ulog-nlgroup= ulog-cprange= ulog-qthreshold=", harmless),
	"AUDIT":     define("type=", harmless),
	"IDLETIMER": define("timeout= label= alarm send_nl_msg=", harmless),
	"LED":       define("led-trigger-id= led-delay= led-always-blink", harmless),
	"RATEEST":   define("rateest-name= rateest-interval= rateest-ewmalog=", estimate),
	"TEE":       define("gateway= oif=", harmless),
	"TRACE":     define("", harmless),

	"MARK":     define(markOptions, setMark(ruleset.Mark, "meta mark")).needy(),
	"CONNMARK": define(markOptions+"save-mark restore-mark nfmask= ctmask= mask= left-shift-mark= right-shift-mark=", connMark).needy().tracking(),
	"NOTRACK":  define("", conntrackTemplate),
	"CT":       define("notrack helper= timeout= ctevents= expevents= zone= zone-orig= zone-reply=", conntrackTemplate),
	"SET":      define("add-set== del-set== map-set== map-mark map-prio map-queue timeout= exist", changeSet).needy().anyOrder(),

	"TCPMSS":      define("set-mss= clamp-mss-to-pmtu", setMSS).needy(),
	"TTL":         define("ttl-set= ttl-dec= ttl-inc=", setHopLimit("ip ttl")).needy(),
	"HL":          define("hl-set= hl-dec= hl-inc=", setHopLimit("ip6 hoplimit")).needy(),
	"DSCP":        define("set-dscp= set-dscp-class=", setDSCP).needy(),
	"ECN":         define("ecn-tcp-remove ecn-tcp-cwr= ecn-tcp-ece= ecn-ip-ect=", mangles(ruleset.TCPFlags)), //nolint:misspell // ECN-capable transport
	"TOS":         define("set-tos= and-tos= or-tos= xor-tos=", typeOfService(mangles())),
	"CHECKSUM":    define("checksum-fill", mangles()),
	"CLASSIFY":    define("set-class=", classify),
	"SECMARK":     define("selctx=", mangles()),
	"CONNSECMARK": define("save restore", mangles()).tracking(),
	"TCPOPTSTRIP": define("strip-options=", mangles()),
	"SYNPROXY":    define("sack-perm timestamp wscale= mss= ecn", unknownTarget).tracking().anyOrder(),
	"TPROXY":      define("on-port= on-ip= tproxy-mark=", transparentProxy).defaulting("on-ip=0.0.0.0 on-ip=:: tproxy-mark=0x0/0x0"),
}

// bareTargets are extensions that may come without options, and so look like chains.
var bareTargets = strings.Fields("TARPIT DELUDE CHAOS ECHO LOGMARK SYSRQ STEAL MIRROR IMQ FLOWOFFLOAD FULLCONENAT DNETMAP")

func (b *builder) target(u *use) {
	_, isStandard := standardVerdicts[u.name]
	switch declared := b.table.byName[u.name] != nil; {
	case declared && len(u.options) == 0 && !isStandard:
		b.rule.Verdict = ruleset.Verdict{Kind: ruleset.Jump, Target: u.name}
	case u.extension != nil:
		b.extend(u)
	case declared || len(u.options) > 0 && u.name != strings.ToUpper(u.name):
		b.failf("%w -%s", errUnknownOption, u.options[0].name)
	case len(u.options) > 0 || b.live || slices.Contains(bareTargets, u.name):
		unknownTarget(b, u)
	default:
		b.rule.Verdict = ruleset.Verdict{Kind: ruleset.Jump, Target: u.name}
	}
}

func standard(b *builder, u *use) { b.rule.Verdict.Kind = standardVerdicts[u.name] }

func unknownTarget(b *builder, u *use) {
	b.effect(u, "", ruleset.Effect{Reach: ruleset.ChangesAnything})
}

func harmless(b *builder, u *use) { b.effect(u, "", ruleset.Effect{}) }

// estimate is RATEEST. It makes its estimator by being loaded, and no rateest match loads without it.
func estimate(b *builder, u *use) {
	b.share("rateest "+u.valueOr("rateest-name", ""), u.key())
	harmless(b, u)
}

// writes is an effect that changes the packet, and leaves any values in the fields.
func writes(fields ...space.Dim) ruleset.Effect {
	e := ruleset.Effect{Reach: ruleset.ChangesOpaque}
	for _, field := range fields {
		e.Writes = append(e.Writes, ruleset.Write{Field: field})
	}
	return e
}

func mangles(fields ...space.Dim) func(*builder, *use) {
	return func(b *builder, u *use) { b.effect(u, "", writes(fields...)) }
}

func classify(b *builder, u *use) {
	first, second, _ := strings.Cut(u.valueOr("set-class", ""), ":")
	major, majorOK := number("0x"+first, 16)
	if minor, ok := number("0x"+second, 16); ok && majorOK {
		u.respell("set-class", fmt.Sprintf("%x:%x", major, minor))
	}
	mangles()(b, u)
}

func transparentProxy(b *builder, u *use) {
	if value, mask, ok := markValue(u.valueOr("tproxy-mark", "")); ok {
		u.respell("tproxy-mark", fmt.Sprintf("%#x/%#x", value, mask))
	}
	unknownTarget(b, u)
}

// logPrefix spells the prefix as the kernel keeps it. nft would expand a $ in it.
func logPrefix(prefix string, most int) (string, bool) {
	if prefix == "" {
		return "log", true
	}
	quoted, ok := vocab.Quote(prefix[:min(len(prefix), most)])
	return "log prefix " + quoted, ok && !strings.Contains(quoted, "$")
}

func log(b *builder, u *use) {
	text, exact := logPrefix(u.valueOr("log-prefix", ""), 29)
	name := strings.ToLower(u.valueOr("log-level", "4"))
	level, ok := number(name, 3)
	if i := pick(name, "emerg", "alert", "crit", "error", "warning", "notice", "info", "debug", "panic"); i >= 0 {
		level, ok = uint64(i%8), true
	}
	if !ok {
		b.failf("--log-level: %s is no level", excerpt(name))
	}
	if level != 4 {
		text += " level " + vocab.LogLevels.Spell(level)
	}
	for _, flag := range [][2]string{{"log-tcp-sequence", "tcp sequence"}, {"log-tcp-options", "tcp options"},
		{"log-ip-options", "ip options"}, {"log-uid", "skuid"}, {"log-macdecode", "ether"}} {
		if u.has(flag[0]) {
			text += " flags " + flag[1]
		}
	}
	b.effect(u, onlyIf(exact, text), ruleset.Effect{})
}

func onlyIf(exact bool, text string) string {
	if exact {
		return text
	}
	return ""
}

func nflog(b *builder, u *use) {
	text, exact := logPrefix(u.valueOr("nflog-prefix", ""), 63)
	group, ok := number(u.valueOr("nflog-group", "0"), 16)
	text, exact = fmt.Sprintf("%s group %d", text, group), exact && ok
	// The kernel ignores --nflog-range. To nft a size of 0 means the whole packet.
	for _, setting := range [][2]string{{"nflog-size", "snaplen"}, {"nflog-threshold", "queue-threshold"}} {
		if o := u.option(setting[0]); o.given() {
			n, ok := number(o.value(), 16)
			text, exact = fmt.Sprintf("%s %s %d", text, setting[1], n), exact && ok && n > 0
		}
	}
	b.effect(u, onlyIf(exact, text), ruleset.Effect{})
}

// markChange reads the option as the kernel's mark = (mark AND NOT mask) XOR value.
func markChange(o option) (value, mask uint32, ok bool) {
	value, mask, ok = markValue(o.value())
	switch o.name {
	case "set-xmark":
	case "set-mark":
		mask |= value
	case "and-mark":
		value, mask = 0, ^value
	case "or-mark":
		mask = value
	case "xor-mark":
		mask = 0
	default:
		ok = false
	}
	return value, mask, ok
}

func setMark(field space.Dim, name string) func(*builder, *use) {
	return func(b *builder, u *use) {
		value, mask, ok := markChange(u.options[0])
		if !ok || len(u.options) > 1 {
			b.effect(u, "", writes(field))
			return
		}
		e := writes()
		if mask != 0 {
			e.Writes = append(e.Writes, ruleset.Write{Field: ruleset.Masked(field, mask), Known: true, Value: uint64(value & mask)})
		}
		text := fmt.Sprintf("%s set %s & %#x | %#x", name, name, ^mask, value)
		if flipped := value &^ mask; flipped != 0 {
			e.Writes = append(e.Writes, ruleset.Write{Field: ruleset.Masked(field, flipped)})
			text = strings.Replace(text, "|", "^", 1)
		} else if ^mask == 0 {
			text = fmt.Sprintf("%s set %#x", name, value)
		}
		b.effect(u, text, e)
	}
}

func connMark(b *builder, u *use) {
	if !u.has("save-mark") && !u.has("restore-mark") {
		setMark(ruleset.ConnMark, "ct mark")(b, u)
		return
	}
	both := u.valueOr("mask", "0xffffffff")
	nfmask, nfOK := number32(u.valueOr("nfmask", both))
	ctmask, ctOK := number32(u.valueOr("ctmask", both))
	action, field, text, read, cleared := "save-mark", ruleset.ConnMark, "ct mark set meta mark", nfmask, ctmask
	if u.has("restore-mark") {
		action, field, text, read, cleared = "restore-mark", ruleset.Mark, "meta mark set ct mark", ctmask, nfmask
	}
	if !nfOK || !ctOK || read|cleared == 0 || u.has("left-shift-mark") || u.has("right-shift-mark") {
		b.effect(u, "", writes(field))
		return
	}
	const all = 1<<32 - 1
	if read != all {
		text += fmt.Sprintf(" & %#x", read)
	}
	saved := u.part(u.option(action))
	saved.respell("nfmask", fmt.Sprintf("%#x", nfmask))
	saved.respell("ctmask", fmt.Sprintf("%#x", ctmask))
	// nft cannot mix the bits of two marks.
	b.effect(saved, onlyIf(cleared == all, text), writes(ruleset.Masked(field, uint32(read|cleared))))
}

// conntrackTemplate is CT and NOTRACK. Neither touches a packet that has a
// connection already, so the new state is not known.
func conntrackTemplate(b *builder, u *use) {
	notrack := u.name == "NOTRACK" || u.has("notrack")
	b.rule.Conntrack = b.rule.Conntrack || !notrack
	b.effect(u, onlyIf(notrack, "notrack"), writes(ruleset.State, ruleset.DNAT, ruleset.SNAT, ruleset.ConnMark))
}

// setMSS has no spelling for a size below TCP's default: to a SYN without the
// option TCPMSS adds one, which nft does not, and only then does that matter.
func setMSS(b *builder, u *use) {
	text, least := "tcp option maxseg size set ", uint64(536)
	if b.ipv6() {
		least = 1220
	}
	if u.has("clamp-mss-to-pmtu") {
		b.effect(u, text+"rt mtu", writes())
		return
	}
	n, ok := number(u.options[0].value(), 16)
	b.effect(u, onlyIf(ok && n >= least, fmt.Sprint(text, n)), writes())
}

func setHopLimit(field string) func(*builder, *use) {
	return func(b *builder, u *use) {
		o := u.options[0]
		n, ok := number(o.value(), 8)
		b.effect(u, onlyIf(ok && strings.HasSuffix(o.name, "set"), fmt.Sprintf("%s set %d", field, n)), writes())
	}
}

func setDSCP(b *builder, u *use) {
	n, ok := dscpValue(u.options[0])
	b.effect(u, onlyIf(ok, fmt.Sprintf("%s dscp set %d", b.table.Family, n)), writes())
}

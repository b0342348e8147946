package parse_test

import (
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const script = `#!/bin/sh
if [ "$(id -u)" != 0 ]; then
	echo "run it as root; exit" >&2
	exit 1
fi
say() { echo "$1"; }
IPT=$(which iptables-nft)
export NAT="$IPT -t nat"
WAN=eth0 # it's the uplink
LAN="10.0.0.0/8,192.168.0.0/16"
NEW='-m conntrack --ctstate NEW'
TAG="[fw] it's"
NONE=
status() {
	$IPT -t nat -nvL | grep -c .
}
say "opening WAN and LAN\n"
say "as in
WAN=eth9
it's done"
$IPT -F gone 2>/dev/null || true
$IPT -N web
$IPT -N web >/dev/null 2>&1
${IPT} -A INPUT -i $WAN -p tcp $NONE --dport 22 $NEW -j ACCEPT;
WAN=${WAN}.5
"$IPT" \
	-A INPUT -i "$WAN" -s $LAN -j web || true # costs $WAN
$IPT -A web -m comment --comment "$TAG" -j DROP
$IPT -A web -m comment --comment '$WAN' -j DROP
$IPT -A web -i eth1\
	-p tcp -m multiport --dports 22,\
80 -j DROP # not continued \
$IPT -A web -j ACCEPT
$NAT -A POSTROUTING -o $WAN -j MASQUERADE
say "undo with iptables -F"
$IPT $NUMERIC -L | grep -F DROP
`

func TestScriptsAreReadAsTheShellRunsThem(t *testing.T) {
	l := lab.New(t)
	l.Run("sh", "-c", script)
	sorted := func(text string) []string { return slices.Sorted(slices.Values(meaning(read(t, text)))) }
	if got, want := sorted(script), sorted(l.Run("iptables-nft-save")); !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestARuleOfAScriptSpansItsWholeCommand(t *testing.T) {
	const command = "$I -A INPUT -s $A -j DROP 2>/dev/null || :"
	rs := read(t, "I=iptables\nA=10.0.0.1\n"+command+" # why\n")
	r := allRules(rs)[0]
	if span := rs.Files[0].Text[r.Start:r.End]; span != command || r.Text != "iptables -A INPUT -s 10.0.0.1 -j DROP" || r.Remark != "why" {
		t.Errorf("got %q as %q with the remark %q", span, r.Text, r.Remark)
	}
}

func TestVariablesThatMayHaveChangedAreUnknown(t *testing.T) {
	for _, lines := range []string{
		"A=1\nA=$(cat port)", "A=1\nA=`cat port`", "A=1\nA=$1", "A=1\nA+=0", "A=1\nB=1; A=2", "A=1\n[ -f x ] && A=2",
		"A=1\nif test -f x\nthen\nA=2\nfi", "A=1\nfor A in 2 3; do :; done", "A=1\nread -r A", "A=1\nunset A", "A=\n: \"${A:=2}\"",
		"A=1\n. /etc/ports", "f() { A=2; }\nA=1\nf", "f()\n{\nsource /etc/ports\n}\nA=1\nf", "cat <<E\nA=1\nE", "A=1 true", "iptables -A OUTPUT -m limit\nA=(\n1\n)", "A='1;'",
		"A=1\n((A++))", "A=1\n: \"$((A = A + 1))\"", "A=1\nexport \"A=2\"", "A=1\nA[0]=2", "A=1\ncase $1 in\nx) . ./ports;;\nesac",
		"A=1\nif ! . ./ports; then :; fi",
	} {
		rule := allRules(read(t, lines+"\niptables -A INPUT -p tcp --dport $A -j DROP\n"))[0]
		if rule.Exact() {
			t.Errorf("%q: read as %s", lines, rule.Text)
		}
	}
}

func TestRulesThatMayNotRunAreRefused(t *testing.T) {
	const rule = "iptables -A INPUT -j DROP"
	for _, lines := range []string{
		"if [ -n \"$X\" ]; then\n@\nfi # x", "if ping -c1 x\nthen\n@\nfi", "while read a; do\n@\ndone < list", "for a in 1 2\ndo\n@\ndone; true",
		"function start {\n@\n}", "start()\n{\n@\n}", "test -f x || {\n@\n}", "(\n@\n) &", "case $1 in\nstart)\n@\n;;\nesac",
		"if [ a ]; then\nif [ b ]; then :; fi\n@\nfi", "[ -n \"$X\" ] &&\n@", "[ -n \"$X\" ] && \\\n@", "ip netns exec a \\\n@",
		": <<'OFF'\n@\nOFF", ": '\n@\n'", "@\nexit 0\n@", "@\n[ \"$ROUTER\" ] || exit\n@", "@\n$IPT -F", "@\nipt -t nat -F",
		"@\nif [ a ]; then iptables -F; fi", "{% if open %}\n@\n{% endif %}", "@\niptables -N a\niptables -A a\niptables -X a || true",
		"ipset create s hash:ip\nif [ a ]; then\nipset add s 10.0.0.1\nfi", "table ip t\n{% if a %}\nadd chain ip t c\n{% endif %}",
		"@\ncase $1 in\nshort) exit;;\nesac\n@",
		"echo \"To undo:\n@\n\"", "HELP='\n@\n'", "cat <<E 2>&1\n@\nE", "cat <<'END-HELP' && true\n@\nEND-HELP", "tee <<E /etc/help\n@\nE",
		"reset() { iptables -F; }\n@\nreset\n@", "@\ncase $1 in\nnew) iptables -F;;\nesac", "FW=iptables\n@\n[ a ] && \"$FW\" -F",
		"@\n[ a ] && iptables --flush", "@\nsudo -n iptables -w 5 -F", "@\niptables $WAIT -F", "@\niptables $RULE", "@\n[ a ] && iptables -P INPUT $P",
		"@\niptables -F $CHAIN 2>/dev/null", "ipset create s hash:ip && @",
		"@\niptables-restore < saved\n@", "@\niptables-restore -n <<E\n*filter\nCOMMIT\nE", "iptables -N $C\nread C\niptables -A $C -j DROP",
	} {
		if _, err := parse.Inputs(texts(strings.ReplaceAll(lines, "@", rule)+"\n"), parse.Options{}); err == nil {
			t.Errorf("%q is read", lines)
		}
	}
}

func TestHereDocumentsTellTheirFamily(t *testing.T) {
	dump := filter("-A INPUT -j DROP")
	rs := read(t, "R=ip6tables-restore\n$R <<'E'\n"+dump+"E\ncat <<E >/etc/iptables/rules.v4\n"+dump+"E\niptables -A INPUT\n")
	if len(rs.Tables) != 2 || rs.Tables[0].Family != ruleset.IP6 || len(rs.Tables[1].Chain("INPUT").Rules) != 2 {
		t.Errorf("got %q", meaning(rs))
	}
}

func TestExpansionIsBounded(t *testing.T) {
	text := "A=" + strings.Repeat("1", 60_000) + "\n" + strings.Repeat("iptables -A INPUT -m comment --comment $A\n", 2000)
	if _, err := parse.Inputs(texts(text), parse.Options{}); err == nil || !strings.Contains(err.Error(), "variables expand") {
		t.Errorf("got %v", err)
	}
}

func TestSetsThatSkippedLinesMayChangeAreUnknown(t *testing.T) {
	for line, exact := range map[string]bool{
		"ipset list s": true, "ipset -A s 10.0.0.2": false, "ipset -exist restore < saved": false,
		"for a in $(cat list); do ipset add s $a; done": false, "$IPSET add s 10.0.0.2": false,
		"ipset add s 10.0.0.2 -exist && ipset add s 10.0.0.3": false, "ipset add s 10.0.0.2 || echo failed": true,
		"ipset destroy s\nban() { ipset add s $1; }\nipset create s hash:ip\nipset add s 10.0.0.1\nban 10.0.0.2": false,
	} {
		rs := read(t, "ipset create s hash:ip\nipset add s 10.0.0.1\n"+line+"\niptables -A INPUT -m set --match-set s src -j DROP\n")
		if allRules(rs)[0].Exact() != exact {
			t.Errorf("%s: exact is %t", line, !exact)
		}
	}
}

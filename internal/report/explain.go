package report

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
)

// Explanation is the manual entry of a kind of finding.
type Explanation struct {
	Kind engine.Kind
	// Summary is one line, and Meaning the rest.
	Summary, Meaning string
	// Example is a whole ruleset. Its one finding is on the line marked "# <-".
	Example string
	Advice  string
}

// Explanations lists every kind of finding.
func Explanations() []Explanation { return slices.Clone(explanations) }

func (e Explanation) String() string {
	example := "    " + strings.ReplaceAll(strings.ReplaceAll(e.Example, "\t", "    "), "\n", "\n    ")
	return strings.Join([]string{string(e.Kind) + ": " + e.Summary, e.Meaning, example, e.Advice}, "\n\n") + "\n"
}

var explanations = []Explanation{{
	Kind:    engine.Shadowed,
	Summary: "earlier rules take every packet that the rule could match",
	Meaning: `One rule may be in its way, or several together, in its own chain or in those
that lead to it. It is an error if one of them decides otherwise, since the
firewall then does not do what the rule says. If all decide the same, it is a
warning.`,
	Example: `table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		tcp dport { 80, 443 } accept
		ip saddr 203.0.113.7 tcp dport 80 drop  # <- port 80 is already accepted
	}
}`,
	Advice: `To make the rule work, move it above the rule that the finding names. That
changes what the firewall does, so it is left to you. Deleting the rule keeps
today's behaviour.`,
}, {
	Kind:    engine.Unmatchable,
	Summary: "no packet that can come to the rule fits its match",
	Meaning: `The match contradicts itself, its hook, every jump that leads to its chain, or
a value that an earlier rule sets. It would match nothing even if no earlier
rule took any packet away. It is a warning.`,
	Example: `table inet filter {
	chain services {
		tcp dport 22 accept
		udp dport 53 accept  # <- only TCP comes here
	}
	chain input {
		type filter hook input priority filter; policy drop;
		meta l4proto tcp jump services
	}
}`,
	Advice: `Correct the match or the jump, or move the rule to the chain that its packets
pass. Deleting the rule keeps today's behaviour.`,
}, {
	Kind:    engine.Redundant,
	Summary: "the rule matches packets, but they fare the same without it",
	Meaning: `Rules are judged from the last one up, with shadowed and unmatchable rules and
the redundant ones found so far taken out. It is a warning. It is only a note if
the rule repeats the policy, is a return that ends its chain, or only counts,
since people write those on purpose.`,
	Example: `table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		ip saddr 10.1.0.0/16 tcp dport 22 accept  # <- the next rule accepts these too
		ip saddr 10.0.0.0/8 tcp dport 22 accept
	}
}`,
	Advice: `Delete the rule, together with the rules that the finding says it needs: a
shadowed rule below it may come to life once it is gone. To keep it for its
counter or for speed, put "mirage:ignore REASON" in its comment.`,
}, {
	Kind:    engine.Overridden,
	Summary: "another base chain drops every packet that the rule accepts",
	Meaning: `An accept ends only its own base chain. The packet must still pass every other
chain on the hook, in any table and in iptables as well as nftables, and one
drop is final. It is an error.`,
	Example: `table inet vpn {
	chain input {
		type filter hook input priority filter - 10; policy drop;
		udp dport 51820 accept  # <- table filter drops it next
		tcp dport 22 accept
	}
}
table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		tcp dport 22 accept
	}
}`,
	Advice: `Accept the packets in the other chain too, or delete the rule if they should be
dropped. Only you know which, so the finding is never removable.`,
}, {
	Kind:    engine.UnusedChain,
	Summary: "no jump or goto leads to the chain",
	Meaning: `Its rules see no packets, and get no findings of their own. It is a note,
because programs make chains that they jump to later.`,
	Example: `table inet filter {
	chain blocklist {  # <- input does not jump here
		ip saddr 203.0.113.0/24 drop
	}
	chain input {
		type filter hook input priority filter; policy drop;
		tcp dport 22 accept
	}
}`,
	Advice: `Add the missing jump, or delete the chain.`,
}, {
	Kind:    engine.UnknownInterface,
	Summary: "the rule names an interface that this host lacks",
	Meaning: `Only the live firewall is checked, since a file may be meant for another host.
It is a note, because tunnels and containers bring their interfaces later.`,
	Example: `table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		iifname "eht0" tcp dport 22 accept  # <- the host has eth0
	}
}`,
	Advice: `Compare the name with the output of "ip link".`,
}, {
	Kind:    engine.StaleIgnore,
	Summary: "a mirage:ignore comment silences nothing",
	Meaning: `"mirage:ignore REASON" in a rule's comment, or in a comment line above it,
silences the rule's finding and keeps the rule. Either the rule has no finding,
so that the comment could only hide a future one, or the comment gives no
reason. It is a note.`,
	Example: `table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		tcp dport 22 accept comment "mirage:ignore kept for its counter"  # <-
	}
}`,
	Advice: `Delete the comment, or add the reason.`,
}}

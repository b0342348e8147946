package brute

import (
	"context"
	"fmt"
	"testing"

	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestEmitProvesItsResult(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		rs, err := f.parse()
		if err != nil {
			return fmt.Errorf("cannot parse: %w", err)
		}
		opt := emit.Options{Form: engine.Disjoint, Syntax: ruleset.SyntaxNft, Strict: true}
		if seed%3 == 0 {
			opt.Form = engine.Pruned
		}
		if seed%6 == 0 && f.iptables {
			opt.Syntax = ruleset.SyntaxIptables
		}
		way := fmt.Sprintf("%s %s", opt.Form, opt.Syntax)
		seen[way]++
		if _, err := emit.Corrected(ctx, rs, opt); err != nil {
			return fmt.Errorf("cannot emit %s: %w", way, err)
		}
		return nil
	}, "disjoint nft", "pruned nft", "pruned iptables")
}

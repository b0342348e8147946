package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/query"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

type traceFlags struct {
	source
	query.Query
	format string
}

func newTrace() *cobra.Command {
	flags := traceFlags{format: "text"}
	flags.Values = map[string]string{}
	cmd := &cobra.Command{
		Use:   "trace --hook HOOK",
		Short: "Follow packets through a hook to their verdict",
		Long: `Follow packets through every table and chain of a hook to their verdict. Nothing is sent.

A field takes names or numbers, ranges, and lists with commas. One that is left out, or
is "any", stays open, and the answer is then the regions by verdict.`,
		Example: `  sudo mirage-agent trace --hook input --proto tcp --dport 22
  mirage-agent trace -f rules.v4 --hook forward --iif eth0 --oif eth1 \
      --proto udp --src 203.0.113.7 --dst 10.0.0.53 --dport domain`,
		Args: noFileArgs,
		RunE: flags.run,
	}
	cmd.Flags().SortFlags = false
	addChoice(cmd, &flags.Hook, "hook", "where the packets are",
		ruleset.Input, ruleset.Forward, ruleset.Output, ruleset.Prerouting, ruleset.Postrouting, ruleset.Ingress, ruleset.Egress)
	for _, field := range query.Fields {
		cmd.Flags().Func(field.Name, field.Usage, func(text string) error {
			if _, repeated := flags.Values[field.Name]; repeated {
				return errors.New("it is given twice; make one list with commas")
			}
			flags.Values[field.Name] = text
			return nil
		})
	}
	addChoice(cmd, &flags.Family, "family", "one IP version, or the hook of another family",
		ruleset.IP, ruleset.IP6, ruleset.Inet, ruleset.Bridge, ruleset.Netdev, ruleset.ARP)
	flags.addFlags(cmd)
	addChoice(cmd, &flags.format, "format", "the format of the result", "text", "json")
	return cmd
}

func (f *traceFlags) run(cmd *cobra.Command, _ []string) error {
	if f.Hook == "" {
		return errors.New("trace needs --hook: input for packets to this host, output for its own, forward for those that it routes")
	}
	packets, err := f.Packets()
	if err != nil {
		return err
	}
	rs, opt, err := f.load(cmd)
	if err != nil {
		return err
	}
	report.WriteWarnings(cmd.ErrOrStderr(), rs.Warnings)
	family := f.familyIn(rs)
	packets, notes := f.coveredPart(rs, family, packets)
	result, err := engine.Trace(cmd.Context(), rs, family, f.Hook, packets, opt)
	switch {
	case errors.Is(err, engine.ErrUndecided):
		return fmt.Errorf("%w: give more fields of the packet, or raise --budget", err)
	case err != nil:
		return err
	case len(result.Outcomes) == 0 && f.Values["fragment"] != "":
		return fmt.Errorf("no such packet comes to the %s hook, which sees only whole packets here", f.Hook)
	case len(result.Outcomes) == 0:
		return fmt.Errorf("no such packet comes to the %s %s hook", family, f.Hook)
	}
	trace := report.NewTrace(result, family, f.Hook)
	trace.Notes = slices.Concat(trace.Notes, notes, f.preroutingNote(rs, family))
	return writeAnswer(cmd, trace, f.format)
}

// familyIn is the family whose hook is meant.
func (f *traceFlags) familyIn(rs *ruleset.Ruleset) ruleset.Family {
	switch {
	case f.Family != "":
		return f.Family
	case f.Hook == ruleset.Egress, f.Hook == ruleset.Ingress && len(baseChains(rs, ruleset.Inet, f.Hook)) == 0:
		return ruleset.Netdev
	}
	return ruleset.Inet
}

// coveredPart leaves out an IP version of which the files say nothing, unless it was asked for.
func (f *traceFlags) coveredPart(rs *ruleset.Ruleset, family ruleset.Family, packets space.Region) (space.Region, []string) {
	for version, lacking := range []ruleset.Family{ruleset.IPv4: ruleset.IP, ruleset.IPv6: ruleset.IP6} {
		own := space.Box{ruleset.Is(ruleset.Version, uint64(version))}
		if family != ruleset.Inet && family != lacking || covers(rs, lacking) || !packets.Overlaps(own) {
			continue
		}
		note := "the input has no " + versionNames[lacking] + " table"
		other := packets.Intersect(space.Where(ruleset.Is(ruleset.Version, uint64(1-version))))
		if len(f.files) > 0 && f.Family == "" && len(other) > 0 && covers(rs, otherVersion(lacking)) {
			return other, []string{note + ", so only " + versionNames[otherVersion(lacking)] + " is traced"}
		}
		if covers(rs, otherVersion(lacking)) {
			return packets, []string{note + ", so it accepts all of " + versionNames[lacking]}
		}
	}
	return packets, nil
}

// preroutingNote warns of rules that an arriving packet meets before the hook.
func (f *traceFlags) preroutingNote(rs *ruleset.Ruleset, family ruleset.Family) []string {
	if (f.Hook == ruleset.Input || f.Hook == ruleset.Forward) && slices.ContainsFunc(baseChains(rs, family, ruleset.Prerouting), func(c *ruleset.Chain) bool {
		return len(c.Rules) > 0 || c.Base.Policy != ruleset.Accept
	}) {
		return []string{"prerouting comes first and may drop or change these packets; --hook prerouting traces it"}
	}
	return nil
}

func baseChains(rs *ruleset.Ruleset, family ruleset.Family, hook ruleset.Hook) (chains []*ruleset.Chain) {
	isIP := func(f ruleset.Family) bool { return f == ruleset.Inet || versionNames[f] != "" }
	for _, t := range rs.Tables {
		for _, c := range t.Chains {
			if c.Base != nil && c.Base.Hook == hook && (t.Family == family || isIP(t.Family) && isIP(family)) {
				chains = append(chains, c)
			}
		}
	}
	return chains
}

package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

func (r *reader) nftTables(ctx context.Context) ([]Table, error) {
	listed, err := inventory(ctx)
	if err != nil {
		return nil, err
	}
	tables := make([]Table, len(listed))
	for i, k := range listed {
		if tables[i], err = r.nftTable(ctx, k); err != nil {
			return nil, fmt.Errorf("cannot read table %s %s: %w", k.family, k.name, err)
		}
	}
	return tables, nil
}

// nftTable decides whose table it is, and fetches the texts that can be believed.
func (r *reader) nftTable(ctx context.Context, k *kernelTable) (Table, error) {
	t := Table{Backend: ruleset.Nftables, Family: k.family, Name: k.name, kernel: k}
	extensions, strangers := k.holds(xtables, hybrid), k.holds(native, hybrid)
	if k.iptablesShaped() && (extensions || !k.flagged && (k.holds(plain) || !strangers)) {
		// A failure matters only if nft cannot stand in.
		err := r.save(ctx, &t)
		if err != nil && extensions && (!strangers || errors.Is(err, errNotInstalled)) {
			return t, err
		}
	}
	if t.Save != "" || extensions && (k.family == ruleset.IP || k.family == ruleset.IP6) {
		t.Backend = ruleset.IptablesNft
	}
	if t.Save != "" && !strangers {
		return t, nil
	}
	t.Mixed = t.Save != "" || extensions
	var err error
	t.Listing, err = r.list(ctx, k)
	return t, err
}

// save fills in t.Save if iptables-save accounts for every rule. For a table that
// it calls incompatible it prints a comment and succeeds.
func (r *reader) save(ctx context.Context, t *Table) error {
	tools, err := r.iptables(ctx, ruleset.IptablesNft, t.Family)
	if err != nil {
		return err
	}
	output, err := r.run(ctx, "", tools.save, "-t", t.Name)
	if err != nil {
		return err
	}
	for _, saved := range splitSave(output) {
		if saved.name == t.Name && (t.kernel == nil || saved.accountsFor(t.kernel)) {
			t.Save = saved.String()
		}
	}
	return nil
}

// list asks nft for one table. nft parses its arguments as commands, so a name
// that is no plain word is never passed to it.
func (r *reader) list(ctx context.Context, k *kernelTable) (string, error) {
	nft, err := FindNft()
	if err != nil {
		return "", err
	}
	if vocab.IsIdentifier(k.name) {
		return r.run(ctx, "", nft, "-a", "-s", "list", "table", string(k.family), k.name)
	}
	all, err := r.run(ctx, "", nft, "-a", "-s", "list", "ruleset", string(k.family))
	if err != nil {
		return "", err
	}
	header := fmt.Sprintf("table %s %s {", k.family, k.name)
	_, rest, found := strings.Cut("\n"+all, "\n"+header)
	body, _, closed := strings.Cut(rest, "\n}\n")
	if !found || !closed {
		return "", errors.New("nft does not list it")
	}
	return header + body + "\n}\n", nil
}

// legacyTables runs no tool unless a table is loaded, and never names a table:
// that would load it.
func (r *reader) legacyTables(ctx context.Context) ([]Table, error) {
	var tables []Table
	for _, family := range []ruleset.Family{ruleset.IP, ruleset.IP6} {
		loaded, err := os.ReadFile("/proc/net/" + string(family) + "_tables_names")
		switch {
		case errors.Is(err, fs.ErrPermission):
			return nil, ErrPrivilege
		case errors.Is(err, fs.ErrNotExist):
			if _, err := os.Stat("/proc/net/dev"); err != nil {
				return nil, fmt.Errorf("finding legacy iptables tables needs /proc/net: mount /proc: %w", err)
			}
		case err != nil:
			return nil, err
		}
		names := strings.Fields(string(loaded))
		if len(names) == 0 {
			continue
		}
		saved, err := r.saveLegacy(ctx, family, names)
		if err != nil {
			return nil, fmt.Errorf("cannot read the legacy %s tables (%s): %w", family, strings.Join(names, ", "), err)
		}
		tables = append(tables, saved...)
	}
	return tables, nil
}

func (r *reader) saveLegacy(ctx context.Context, family ruleset.Family, names []string) ([]Table, error) {
	tools, err := r.iptables(ctx, ruleset.IptablesLegacy, family)
	if err != nil {
		return nil, err
	}
	output, err := r.run(ctx, "", tools.save)
	switch {
	case err == nil:
	case strings.Contains(err.Error(), "temporarily unavailable"): // replaced between two getsockopt calls
		return nil, ErrBusy
	case strings.Contains(err.Error(), "Permission denied"), strings.Contains(err.Error(), "not permitted"):
		return nil, fmt.Errorf("%w; run it as root, with CAP_NET_RAW as well as CAP_NET_ADMIN", err)
	default:
		return nil, err
	}
	var tables []Table
	for _, saved := range splitSave(output) {
		if err := saved.restoreNegations(family); err != nil {
			return nil, err
		}
		tables = append(tables, Table{Backend: ruleset.IptablesLegacy, Family: family, Name: saved.name, Save: saved.String()})
	}
	for _, name := range names {
		if !slices.ContainsFunc(tables, func(t Table) bool { return t.Name == name }) {
			return nil, fmt.Errorf("%s did not print table %s", tools.save, name)
		}
	}
	return tables, nil
}

func (r *reader) ipsets(ctx context.Context, tables []Table) (string, error) {
	if !slices.ContainsFunc(tables, func(t Table) bool { return usesIpset(t.Save) }) {
		return "", nil
	}
	ipset, err := findTool("ipset", "ipset")
	if err != nil {
		return "", fmt.Errorf("cannot read the sets that the rules use: %w", err)
	}
	return r.run(ctx, "", ipset, "save")
}

package spell

import (
	"fmt"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// interfaces spells a set of interface names.
type interfaces struct {
	key string
	// prefixes says that the key takes wildcards.
	prefixes bool
}

// pattern is a name or a prefix, less its exceptions, which may have exceptions
// in turn: eth* but not eth1*, yet eth10.
type pattern struct {
	text   string
	prefix bool
	except []pattern
}

func (f interfaces) spell(d *draft, t space.Term) ([]phrase, error) {
	// Names that cannot occur may count either way.
	given := d.given.Get(t.Dim)
	best, err := f.set(t.Set)
	for _, set := range []space.Set{t.Set.Intersect(given), t.Set.Union(t.Dim.All().Subtract(given))} {
		if set.Equal(t.Set) {
			continue
		}
		if other, otherErr := f.set(set); otherErr == nil && (err != nil || len(join(other...)) < len(join(best...))) {
			best, err = other, nil
		}
	}
	return best, err
}

func (f interfaces) set(set space.Set) ([]phrase, error) {
	var names []pattern
	var phrases []phrase
	for open := patterns(set, "", false); len(open) > 0; open = open[1:] {
		p := open[0]
		if !p.prefix {
			names = append(names, p)
			continue
		}
		tests, err := f.tests("!=", p.except)
		if err != nil {
			return nil, err
		}
		if p.text != "" {
			wildcard, err := f.tests("", []pattern{p})
			if err != nil {
				return nil, err
			}
			tests = append(wildcard, tests...)
		}
		phrases = append(phrases, join(tests...))
		for _, exception := range p.except {
			open = append(open, exception.except...)
		}
	}
	tests, err := f.tests("", names)
	return append(tests, phrases...), err
}

// tests compares the key with each pattern. Plain names share a set; whatever has
// a star stands alone, since older nft loads or lists it wrongly in a set.
func (f interfaces) tests(operator string, all []pattern) ([]phrase, error) {
	var names, alone []string
	for _, p := range all {
		text, ok := p.quote()
		switch {
		case p.text == "":
			return nil, fmt.Errorf("nft's %s cannot test for a missing interface", f.key)
		case !ok || p.prefix && !f.prefixes:
			return nil, fmt.Errorf("nft's %s cannot test for the interface name %q", f.key, p.text)
		case strings.HasSuffix(text, `*"`):
			alone = append(alone, join(f.key, operator, text))
		default:
			names = append(names, text)
		}
	}
	if len(names) == 0 {
		return alone, nil
	}
	return append([]phrase{join(f.key, operator, list(names))}, alone...), nil
}

func (p pattern) quote() (string, bool) {
	text := p.text
	if p.prefix {
		text += "*"
	} else if stem, ok := strings.CutSuffix(text, "*"); ok {
		text = stem + `\*`
	}
	quoted, exact := vocab.Quote(text)
	// Before a final star nft takes backslashes for escapes.
	ambiguous := strings.HasSuffix(text, "*") && strings.Contains(p.text, `\`)
	return quoted, exact && !ambiguous && len(text) <= ruleset.MaxIfaceName
}

// patterns is the names under prefix whose membership of set differs from usual.
func patterns(set space.Set, prefix string, usual bool) []pattern {
	block := space.Set{ruleset.IfacePrefix(prefix)}
	set = set.Intersect(block)
	name, ended := strings.CutSuffix(prefix, "\x00")
	if ended || len(prefix) == ruleset.MaxIfaceName {
		if set.Has(block[0].Lo) == usual {
			return nil
		}
		return []pattern{{text: name}}
	}
	member, inner := len(set) > 0, []pattern(nil)
	if member && !set.Equal(block) {
		// The next byte splits the block in 256, and most of those decide what is usual.
		member = 2*set.Size() > block.Size()
		for next := range 256 {
			inner = append(inner, patterns(set, prefix+string([]byte{byte(next)}), member)...)
		}
	}
	if member == usual {
		return inner
	}
	return []pattern{{text: prefix, prefix: true, except: inner}}
}

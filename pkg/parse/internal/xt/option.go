package xt

import (
	"slices"
	"strconv"
	"strings"
)

// optionSpec describes an option of iptables or of one of its extensions.
type optionSpec struct {
	// names holds its spellings with their dashes, the usual one first.
	names     []string
	name      string
	values    int
	negatable bool
}

type optionSpecs []optionSpec

// options reads a list of "name|alias". A "!" before one allows negation, and
// each "=" after it stands for a value.
func options(list string) optionSpecs {
	var specs optionSpecs
	for entry := range strings.FieldsSeq(list) {
		spec := optionSpec{values: strings.Count(entry, "="), negatable: entry[0] == '!'}
		for name := range strings.SplitSeq(strings.Trim(entry, "!="), "|") {
			spec.names = append(spec.names, "--"[:min(len(name), 2)]+name)
		}
		spec.name = strings.TrimLeft(spec.names[0], "-")
		specs = append(specs, spec)
	}
	return specs
}

func (specs optionSpecs) exact(flag string) *optionSpec {
	for i := range specs {
		for _, name := range specs[i].names {
			if name == flag {
				return &specs[i]
			}
		}
	}
	return nil
}

func (specs optionSpecs) abbreviated(flag string) []*optionSpec {
	var found []*optionSpec
	for i := range specs {
		for _, name := range specs[i].names {
			if len(flag) > 2 && strings.HasPrefix(name, flag) {
				found = append(found, &specs[i])
				break
			}
		}
	}
	return found
}

// option is an option as a rule gives it.
type option struct {
	name    string
	negated bool
	values  []word
}

func (o option) given() bool { return o.name != "" }

func (o option) value() string {
	if len(o.values) == 0 {
		return ""
	}
	return o.values[0].text
}

// operator is the nft comparison for the option, ready to stand before a value.
func (o option) operator() string {
	if o.negated {
		return "!= "
	}
	return ""
}

// use is one -m or -j with its options.
type use struct {
	name string
	// extension is nil if the name is not known.
	*extension
	target  bool
	options []option
}

func (u *use) option(name string) option {
	for _, o := range u.options {
		if o.name == name {
			return o
		}
	}
	return option{}
}

func (u *use) has(name string) bool { return u.option(name).given() }

// valueOr is the value of an option, or its default.
func (u *use) valueOr(name, otherwise string) string {
	if o := u.option(name); o.given() {
		return o.value()
	}
	return otherwise
}

// respell gives an option a value in the one form that keys use.
func (u *use) respell(name, value string) {
	o := option{name: name, values: []word{{text: value}}}
	if i := slices.IndexFunc(u.options, func(o option) bool { return o.name == name }); i >= 0 {
		o.negated = u.options[i].negated
		u.options[i] = o
	} else {
		u.options = append(u.options, o)
	}
}

// part is u with one option alone.
func (u *use) part(o option) *use {
	return &use{name: u.name, target: u.target, options: []option{o}}
}

// tellingOptions is the options in one order and without those that repeat a default, since
// iptables-save reorders what was typed and spells defaults out.
func (u *use) tellingOptions() []option {
	// Of --rsource and --rdest, and of their like, the last one counts.
	if u.extension == nil || !u.unordered || slices.ContainsFunc(u.rivals, func(pair [2]string) bool { return u.has(pair[0]) && u.has(pair[1]) }) {
		return u.options
	}
	telling := slices.DeleteFunc(slices.Clone(u.options), func(o option) bool {
		return !o.negated && slices.Contains(u.defaults, o.name+"="+o.value())
	})
	slices.SortStableFunc(telling, func(a, b option) int { return strings.Compare(a.name, b.name) })
	return telling
}

// key is equal only for equal uses, and never begins as a key of nft does.
func (u *use) key() string {
	key := append(make([]byte, 0, 64), "xt -m "...)
	if u.target {
		key[len(key)-2] = 'j'
	}
	key = append(key, u.name...)
	for _, o := range u.tellingOptions() {
		if o.negated {
			key = append(key, " !"...)
		}
		key = append(append(key, " --"...), o.name...)
		for _, v := range o.values {
			key = strconv.AppendQuote(append(key, ' '), v.text)
		}
	}
	return string(key)
}

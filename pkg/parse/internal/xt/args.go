package xt

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

var errUnknownOption = errors.New("unknown option")

var generalOptions = options(`A|append= j|jump= m|match= !p|protocol= !s|source|src= !d|destination|dst=
	!i|in-interface= !o|out-interface= g|goto= !f|fragment|fragments c|set-counters= t|table=
	I|insert= R|replace= D|delete= C|check= N|new-chain= P|policy== E|rename-chain==
	F|flush X|delete-chain Z|zero L|list S|list-rules 4|ipv4 6|ipv6 w|wait W|wait-interval= v|verbose n|numeric`)

var generalByFlag = func() map[string]*optionSpec {
	byFlag := map[string]*optionSpec{}
	for i, spec := range generalOptions {
		for _, flag := range spec.names {
			byFlag[flag] = &generalOptions[i]
		}
	}
	return byFlag
}()

// arguments is one iptables command, sorted by who reads each option.
type arguments struct {
	// command is the letter of the short option, such as 'A'.
	command byte
	chain   string
	// operand follows the chain: a rule's number, a policy or a new name.
	operand string
	table   string
	// family is set by -4 and -6.
	family ruleset.Family

	src, dst, in, out, proto, fragment option
	// implied names the match that -p brings along.
	implied string
	// jump is -j or -g. A -j stands in uses too.
	jump option
	uses []use

	all, rest []word
}

// parse reads words as getopt does in iptables, where each -m and -j brings more options.
func (a *arguments) parse(words []word) error {
	*a = arguments{uses: a.uses[:0], all: words, rest: words}
	for len(a.rest) > 0 {
		negated := a.rest[0].is("!") && len(a.rest) > 1
		if negated {
			a.rest = a.rest[1:]
		}
		if !a.rest[0].isOption() {
			return notAnOption(a.rest[0].text)
		}
		if err := a.parseOption(negated); err != nil {
			return err
		}
	}
	switch {
	case a.command == 0:
		return errors.New("the line has no command such as -A")
	case a.src.negated && strings.Contains(a.src.value(), ","), a.dst.negated && strings.Contains(a.dst.value(), ","):
		return errors.New("a list of addresses cannot be negated")
	}
	return nil
}

func notAnOption(text string) error {
	if strings.ContainsAny(text, "–—−“”‘’") {
		return fmt.Errorf("%s has a typographic dash or quote; iptables takes only - and \"", excerpt(text))
	}
	return fmt.Errorf("expected an option, not %s", excerpt(text))
}

func (a *arguments) parseOption(negated bool) error {
	w := &a.rest[0]
	flag, value, attached := w.text, "", false
	if flag[1] == '-' {
		flag, value, attached = strings.Cut(flag, "=")
	} else if len(flag) > 2 {
		flag, value, attached = flag[:2], flag[2:], true
	}
	if attached {
		w.text, w.start, w.dashed = value, w.start+len(w.text)-len(value), false
	} else {
		a.rest = a.rest[1:]
	}
	spec, owner, err := a.resolve(flag)
	if err != nil {
		return err
	}
	if spec == nil {
		// The options of an unknown extension take every word up to the next option.
		n := 0
		for n < len(a.rest) && !a.rest[n].isOption() && (!a.rest[n].is("!") || n+1 < len(a.rest) && !a.rest[n+1].isOption()) {
			n++
		}
		owner.options = append(owner.options, option{name: flag[1:], negated: negated, values: a.rest[:n]})
		a.rest = a.rest[n:]
		return nil
	}
	o, err := a.take(spec, flag, negated)
	switch {
	case err != nil:
		return err
	case owner == nil:
		return a.general(o)
	case owner.has(o.name) && !owner.repeats:
		return fmt.Errorf("%s is given twice", flag)
	}
	owner.options = append(owner.options, o)
	return nil
}

// take reads the values of an option, and the old negation before them.
func (a *arguments) take(spec *optionSpec, flag string, negated bool) (option, error) {
	if spec.negatable && spec.values > 0 && !negated && len(a.rest) > 0 && !a.rest[0].quoted {
		if w := &a.rest[0]; w.text == "!" {
			negated, a.rest = true, a.rest[1:]
		} else if strings.HasPrefix(w.text, "!") {
			negated, w.text, w.start = true, w.text[1:], w.start+1
		}
	}
	switch {
	case negated && !spec.negatable:
		return option{}, fmt.Errorf("%s cannot be negated", flag)
	case len(a.rest) < spec.values:
		return option{}, fmt.Errorf("%s lacks its value", flag)
	}
	o := option{name: spec.name, negated: negated, values: a.rest[:spec.values]}
	a.rest = a.rest[spec.values:]
	return o, nil
}

// resolve finds who reads an option: iptables itself if owner is nil, and an
// unknown extension if spec is.
func (a *arguments) resolve(flag string) (spec *optionSpec, owner *use, err error) {
	if spec = generalByFlag[flag]; spec != nil {
		return spec, nil, nil
	}
	if flag[1] != '-' || len(flag) == 2 {
		return nil, nil, fmt.Errorf("%w %s", errUnknownOption, excerpt(flag))
	}
	var unknown *use
	for i := len(a.uses) - 1; i >= 0; i-- {
		switch u := &a.uses[i]; {
		case u.extension == nil:
			if unknown == nil {
				unknown = u
			}
		case unknown != nil && !unknown.target && u.name != a.implied:
		default:
			if spec = u.specs.exact(flag); spec != nil {
				return spec, u, nil
			}
		}
	}
	// -p loads the match of its protocol once an option has no other reader.
	var impliedSpecs optionSpecs
	if a.implied != "" && !slices.ContainsFunc(a.uses, func(u use) bool { return u.name == a.implied }) {
		impliedSpecs = matches[a.implied].specs
	}
	found := generalOptions.abbreviated(flag)
	for i := len(a.uses) - 1; i >= 0; i-- {
		if u := &a.uses[i]; u.extension != nil && (owner == nil || owner.name != u.name) {
			if more := u.specs.abbreviated(flag); len(more) > 0 {
				found, owner = append(found, more...), u
			}
		}
	}
	if len(found) == 0 {
		if spec = impliedSpecs.exact(flag); spec != nil {
			return spec, a.load(a.implied, false), nil
		}
		if found = impliedSpecs.abbreviated(flag); len(found) == 1 {
			return found[0], a.load(a.implied, false), nil
		}
	}
	switch {
	case unknown != nil && (!unknown.target || len(found) != 1):
		return nil, unknown, nil
	case len(found) == 0:
		return nil, nil, fmt.Errorf("%w %s", errUnknownOption, excerpt(flag))
	case len(found) > 1:
		return nil, nil, fmt.Errorf("%s may stand for several options", flag)
	}
	return found[0], owner, nil
}

func (a *arguments) load(name string, target bool) *use {
	known := matches
	if target {
		known = targets
	}
	a.uses = slices.Grow(a.uses, 1)[:len(a.uses)+1]
	u := &a.uses[len(a.uses)-1]
	*u = use{name: name, extension: known[name], target: target, options: u.options[:0]}
	return u
}

// bare takes the next word, if it is no option.
func (a *arguments) bare() string {
	if len(a.rest) == 0 || a.rest[0].isOption() || a.rest[0].is("!") {
		return ""
	}
	text := a.rest[0].text
	a.rest = a.rest[1:]
	return text
}

func (a *arguments) general(o option) error {
	var slot *option
	switch letter := o.name[0]; letter {
	case 's':
		slot = &a.src
	case 'd':
		slot = &a.dst
	case 'i':
		slot = &a.in
	case 'o':
		slot = &a.out
	case 'p':
		slot, a.implied = &a.proto, impliedMatch(o.value())
	case 'f':
		slot = &a.fragment
	case 'g':
		slot = &a.jump
	case 'j':
		slot = &a.jump
		a.load(o.value(), true)
	case 'm':
		a.load(strings.Replace(o.value(), "icmpv6", "icmp6", 1), false)
	case 't':
		a.table = o.value()
		return checkTable(a.table)
	case '4':
		a.family = ruleset.IP
	case '6':
		a.family = ruleset.IP6
	case 'c', 'w':
		a.bare()
	case 'W', 'v', 'n':
	default:
		return a.setCommand(letter, o)
	}
	if slot == nil {
		return nil
	}
	if slot.given() {
		return fmt.Errorf("-%s is given twice", o.name)
	}
	*slot = o
	return nil
}

func (a *arguments) setCommand(letter byte, o option) error {
	if a.command != 0 {
		return fmt.Errorf("-%c and -%c stand in one line", a.command, letter)
	}
	a.command, a.chain = letter, o.value()
	switch letter {
	case 'I', 'R', 'D':
		a.operand = a.bare()
	case 'P', 'E':
		a.operand = o.values[1].text
	case 'F', 'X', 'Z', 'L', 'S':
		a.chain = a.bare()
		return nil
	}
	if a.chain == "" {
		return errors.New("the chain has no name")
	}
	return nil
}

// narrow is the line with one address in place of each list in -s and -d.
func (a *arguments) narrow(line, src, dst string) string {
	replace := func(o option, value string) {
		if value != o.value() {
			line = line[:o.values[0].start] + value + line[o.values[0].end:]
		}
	}
	if a.src.given() && a.dst.given() && a.src.values[0].start > a.dst.values[0].start {
		replace(a.src, src)
		replace(a.dst, dst)
	} else {
		replace(a.dst, dst)
		replace(a.src, src)
	}
	return line
}

// jumpAfterFault is the target of a line that could not be read to its end.
func (a *arguments) jumpAfterFault() string {
	if n := len(a.all); n > 2 && (a.all[n-2].is("-j") || a.all[n-2].is("-g")) {
		return a.all[n-1].text
	}
	return ""
}

package nft

import (
	"maps"
	"slices"
	"strings"
)

// settings spells what an object is declared with, so that a file and its listing agree.
func (t *table) settings(o *object) string {
	settings := map[string]bool{}
	var c compiler
	for _, line := range o.lines {
		c.load(line)
		var spelt []string
		if !understood(func() { spelt = c.setting(o.kind) }) || !c.done() {
			spelt = []string{line}
		}
		for _, setting := range spelt {
			settings[setting] = true
		}
	}
	// These are what nft adds by itself.
	delete(settings, "size 65535")
	delete(settings, "flag dynamic")
	delete(settings, "l3proto "+string(t.Family))
	return strings.Join(slices.Sorted(maps.Keys(settings)), "; ")
}

// setting reads one statement of a declaration.
func (c *compiler) setting(kind string) (settings []string) {
	switch {
	case c.accept("comment"):
		c.name()
	case kind == "limit", kind == "quota":
		settings = append(settings, c.gauge(kind))
	case c.accept("flags"):
		for more := true; more; more = c.accept(",") {
			settings = append(settings, "flag "+c.name())
		}
	case c.accept("timeout"):
		settings = append(settings, "flag timeout", "timeout "+durationKey(c.name()))
	case c.accept("gc-interval"):
		settings = append(settings, "gc-interval "+durationKey(c.name()))
	default:
		c.at = len(c.tokens) - 1
		settings = append(settings, strings.Replace(c.wordsSince(0), "priority filter", "priority 0", 1))
	}
	return settings
}

// elementsKey is the same for the same elements in any order and spelling, unless they are very many.
func (s *set) elementsKey() string {
	const mostSorted = 10000
	if len(s.elements) <= mostSorted && s.contents() != nil {
		return digest(key(s.contents(), s.types...))
	}
	return digest(s.elementsText())
}

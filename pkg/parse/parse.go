// Package parse reads iptables-save, ipset save and nft text into a ruleset. It
// needs no privilege, runs no program and never asks DNS.
package parse

import (
	"io"
	"slices"

	"example.com/mirage-agent/pkg/parse/internal/nft"
	"example.com/mirage-agent/pkg/parse/internal/xt"
	"example.com/mirage-agent/pkg/ruleset"
)

// Input is one text in any of the syntaxes.
type Input struct {
	Name string
	Data []byte
	// Backend and Family, if set, overrule what an iptables dump says of itself.
	Backend ruleset.Backend
	Family  ruleset.Family
	// Live marks a tool's listing of the running firewall. It may be empty, and
	// its positions have no line.
	Live bool
}

// Options says where further input comes from.
type Options struct {
	// IncludeDirs are searched by nft's include.
	IncludeDirs []string
	// Stdin is read for the path "-".
	Stdin io.Reader
	// Searching, if set, is called before an include is looked for in a place, with a
	// pattern for filepath.Glob. A file that appears there may change the result.
	Searching func(glob string)
}

// Files reads the files as the rules of one host. Errors are *ruleset.Error.
func Files(paths []string, opt Options) (*ruleset.Ruleset, error) {
	h := newHost(opt)
	for _, path := range paths {
		name, data, err := h.quota.open(path, opt.Stdin)
		if err != nil {
			return nil, err
		}
		if err := h.add(Input{Name: name}, data); err != nil {
			return nil, err
		}
	}
	return h.finish()
}

// Inputs reads the texts as the rules of one host. Errors are *ruleset.Error.
func Inputs(inputs []Input, opt Options) (*ruleset.Ruleset, error) {
	h := newHost(opt)
	for _, in := range inputs {
		if err := h.add(in, string(in.Data)); err != nil {
			return nil, err
		}
	}
	return h.finish()
}

// host gathers the inputs of one ruleset.
type host struct {
	quota quota
	files []ruleset.File
	// blank tells of the inputs that hold nothing but comments.
	blank []ruleset.Warning
	nft   *nft.Parser
	xt    *xt.Parser
}

func newHost(opt Options) *host {
	h := &host{quota: maxBytes, xt: xt.NewParser(maxRules)}
	h.nft = nft.NewParser(nft.Config{IncludeDirs: opt.IncludeDirs, Read: h.quota.include, Searching: opt.Searching})
	return h
}

// add reads data, which stands for in.Data.
func (h *host) add(in Input, data string) error {
	text, err := h.quota.decode(data)
	if err != nil {
		return &ruleset.Error{Pos: ruleset.Pos{Source: in.Name}, Cause: err.Error()}
	}
	file := ruleset.File{Name: in.Name, Text: text}
	text = withLineFeeds(text)
	file.Syntax, err = detect(in, text)
	if err != nil {
		return err
	}
	if file.Syntax == "" {
		h.blank = append(h.blank, ruleset.Warning{Pos: ruleset.Pos{Source: in.Name}, Message: whyBlank(text)})
		return nil
	}
	h.files = append(h.files, file)
	if file.Syntax == ruleset.SyntaxNft {
		return h.nft.Parse(in.Name, text, in.Live)
	}
	return h.xt.Parse(xt.Source{Name: in.Name, Text: text, Backend: in.Backend, Family: in.Family, Live: in.Live})
}

func (h *host) finish() (*ruleset.Ruleset, error) {
	// A listing that failed is empty too, and must not pass for a clean firewall.
	if len(h.files) == 0 && len(h.blank) > 0 {
		return nil, &ruleset.Error{Pos: h.blank[0].Pos, Cause: h.blank[0].Message}
	}
	rs, err := h.xt.Finish()
	if err != nil {
		return nil, err
	}
	native, err := h.nft.Finish()
	if err != nil {
		return nil, err
	}
	rs.Tables = append(rs.Tables, native.Tables...)
	rs.Warnings = slices.Concat(h.blank, rs.Warnings, native.Warnings)
	rs.Files = h.files
	rs.Files = append(rs.Files, native.Files...)
	if err := number(rs); err != nil {
		return nil, err
	}
	for _, table := range rs.Tables {
		if err := checkJumps(table); err != nil {
			return nil, err
		}
	}
	rs.Warnings = append(rs.Warnings, mixedBackends(rs.Tables)...)
	rs.Warnings = append(rs.Warnings, unhooked(rs.Tables)...)
	return rs, nil
}

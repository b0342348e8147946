package nft

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// include reads other files in place, so their statements belong to the current block.
func (p *Parser) include(item func()) {
	s := p.source
	at := s.advance().pos
	if s.tok.kind != quoted {
		s.expected("a file name in quotes")
	}
	pattern := s.advance().value()
	if p.config.Read == nil || s.live {
		s.fail(at, "cannot include %s here", excerpt(pattern))
	}
	p.enter(at)
	for _, path := range p.locate(pattern, at) {
		if p.isOpen(path) {
			s.fail(at, "include cycle: %s -> %s", strings.Join(p.open, " -> "), path)
		}
		if p.includes++; p.includes > maxIncludes {
			s.fail(at, "more than %d includes", maxIncludes)
		}
		text, err := p.config.Read(path)
		if err != nil {
			s.fail(at, "cannot include %s: %v", path, err)
		}
		if !slices.ContainsFunc(p.files, func(f ruleset.File) bool { return f.Name == path }) {
			p.files = append(p.files, ruleset.File{Name: path, Syntax: ruleset.SyntaxNft, Text: text})
		}
		p.source, p.open = newSource(path, text, false), append(p.open, path)
		p.items(item, nil)
		p.source, p.open = s, p.open[:len(p.open)-1]
	}
	p.depth--
}

func (p *Parser) isOpen(path string) bool {
	file, err := os.Stat(path)
	return err == nil && slices.ContainsFunc(p.open, func(name string) bool {
		other, err := os.Stat(name)
		return err == nil && os.SameFile(file, other)
	})
}

func isGlob(pattern string) bool { return strings.ContainsAny(pattern, "*?[") }

// locate finds the files that an include names.
func (p *Parser) locate(pattern string, at int) []string {
	s := p.source
	near := append(slices.Clone(p.config.IncludeDirs), filepath.Dir(s.name))
	dirs := []string{""}
	if !filepath.IsAbs(pattern) {
		if dirs = append(slices.Clone(near), "."); !strings.HasPrefix(pattern, ".") {
			dirs = append(dirs, "/etc") // nft's own default
		}
	}
	for _, dir := range dirs {
		if paths := p.filesAt(dir, pattern); len(paths) > 0 {
			return paths
		}
	}
	if filepath.IsAbs(pattern) {
		if paths := p.locateCopy(pattern, near); len(paths) > 0 {
			p.warn(s.position(at), "%s does not exist; reading %s in its place",
				excerpt(pattern), filepath.Join(filepath.Dir(paths[0]), filepath.Base(pattern)))
			return paths
		}
	}
	if !isGlob(pattern) {
		s.fail(at, "cannot find the included file %s; -I names a folder to look in", excerpt(pattern))
	}
	if !slices.ContainsFunc(dirs, func(dir string) bool { return exists(filepath.Join(dir, filepath.Dir(pattern))) }) {
		p.warn(s.position(at), "%s matches no file", excerpt(pattern))
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// locateCopy looks for the end of an absolute path in a tree that was copied from
// another host. A bare wildcard would match strangers, so it keeps its folder.
func (p *Parser) locateCopy(pattern string, dirs []string) []string {
	for suffix, more := pattern, true; more; _, suffix, more = strings.Cut(suffix, "/") {
		for i, dir := range dirs {
			if isGlob(suffix) && !strings.Contains(suffix, "/") && i >= len(p.config.IncludeDirs) {
				continue
			}
			if paths := p.filesAt(dir, suffix); len(paths) > 0 && !slices.ContainsFunc(paths, p.isOpen) {
				return paths
			}
		}
	}
	return nil
}

var globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// filesAt lists the regular files that match, in order. Wildcards pass over hidden files.
func (p *Parser) filesAt(dir, pattern string) []string {
	paths := []string{filepath.Join(dir, pattern)}
	glob := globEscaper.Replace(paths[0])
	if isGlob(pattern) {
		glob = filepath.Join(globEscaper.Replace(dir), strings.ReplaceAll(pattern, "[!", "[^"))
	}
	if p.config.Searching != nil {
		p.config.Searching(glob)
	}
	if isGlob(pattern) {
		// A malformed pattern matches nothing.
		paths, _ = filepath.Glob(glob)
		slices.Sort(paths)
	}
	return slices.DeleteFunc(paths, func(path string) bool {
		info, err := os.Stat(path)
		hidden := strings.HasPrefix(filepath.Base(path), ".") && !strings.HasPrefix(filepath.Base(pattern), ".")
		return hidden || os.IsNotExist(err) || err == nil && !info.Mode().IsRegular()
	})
}

package watch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/fsnotify/fsnotify"
)

// places is every name that one reading of a file rests on: the file, its includes,
// where they were looked for in vain, and each folder and symbolic link on the way.
// Folders are watched and not files, since editors replace those.
//
// It serves for one change. The next reading makes a new one, which is also how an
// overflow or a closed channel is mended.
type places struct {
	changed func()
	watcher *fsnotify.Watcher
	globs   []string
	route   route
	// err is the first failure to watch. Polling then stands in.
	err error
}

// A route is where some patterns lead.
type route struct {
	// names is the patterns that matter in each folder.
	names map[string][]string
	// stamps tells the versions of each file apart.
	stamps map[string]stamp
	// entering, if set, is called before a folder is first looked into.
	entering func(dir string)
}

type stamp struct {
	inode             uint64
	size              int64
	modified, changed syscall.Timespec
}

func newRoute() route { return route{names: map[string][]string{}, stamps: map[string]stamp{}} }

func newPlaces(changed func()) *places {
	p := &places{changed: changed, route: newRoute()}
	if p.watcher, p.err = fsnotify.NewWatcher(); p.err == nil {
		p.route.entering = func(dir string) {
			// A folder that has just vanished is an event in its parent.
			if err := p.watcher.Add(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
				p.err = cmp.Or(p.err, fmt.Errorf("%s: %w", dir, err))
			}
		}
	}
	return p
}

func (p *places) add(glob string) {
	if !slices.Contains(p.globs, glob) {
		p.globs = append(p.globs, glob)
		p.route.add(glob)
	}
}

// listen passes on the events since the first add. No add may follow it.
func (p *places) listen() error {
	if p.watcher == nil {
		return p.err
	}
	go func() {
		for {
			select {
			case event, open := <-p.watcher.Events:
				if !open {
					return
				}
				if p.route.passes(filepath.Clean(event.Name)) {
					p.changed()
				}
			case _, open := <-p.watcher.Errors:
				if !open {
					return
				}
				p.changed()
			}
		}
	}()
	return p.err
}

// stale finds the changes that send no event, as on network file systems or by a mount.
func (p *places) stale() bool {
	now := newRoute()
	for _, glob := range p.globs {
		now.add(glob)
	}
	return !maps.Equal(now.stamps, p.route.stamps)
}

func (p *places) close() {
	if p != nil && p.watcher != nil {
		p.watcher.Close()
	}
}

var globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// maxLinks is the kernel's own limit for one path.
const maxLinks = 40

func (r route) add(glob string) {
	if !filepath.IsAbs(glob) {
		dir, _ := syscall.Getwd() // without one, nothing relative can be read either
		glob = globEscaper.Replace(dir) + "/" + glob
	}
	r.follow("/", glob, maxLinks)
}

// follow resolves a pattern as the kernel would a path. dir holds no symbolic link.
func (r route) follow(dir, glob string, links int) {
	name, rest, _ := strings.Cut(strings.TrimLeft(glob, "/"), "/")
	switch name {
	case "":
		return
	case ".", "..":
		r.follow(filepath.Join(dir, name), rest, links)
		return
	}
	if r.names[dir] == nil && r.entering != nil {
		r.entering(dir)
	}
	if !slices.Contains(r.names[dir], name) {
		r.names[dir] = append(r.names[dir], name)
	}
	paths, _ := filepath.Glob(filepath.Join(globEscaper.Replace(dir), name)) // a malformed one matches nothing
	for _, path := range paths {
		switch info, err := os.Lstat(path); {
		case err != nil:
		case info.IsDir():
			r.follow(path, rest, links)
		case info.Mode()&fs.ModeSymlink == 0:
			stat := info.Sys().(*syscall.Stat_t)
			r.stamps[path] = stamp{stat.Ino, stat.Size, stat.Mtim, stat.Ctim}
		case links > 0:
			target, _ := os.Readlink(path)
			from := dir
			if filepath.IsAbs(target) {
				from = "/"
			}
			r.follow(from, globEscaper.Replace(target)+"/"+rest, links-1)
		}
	}
}

func (r route) passes(path string) bool {
	return slices.ContainsFunc(r.names[filepath.Dir(path)], func(pattern string) bool {
		matches, _ := filepath.Match(pattern, filepath.Base(path))
		return matches
	})
}

package main

import (
	"io"
	"os"

	"golang.org/x/term"
)

// An output remembers a failed write, so that no command, cobra's own included, can
// end well with its result cut short.
type output struct {
	to  io.Writer
	err error
	// first is called before anything is written.
	first func()
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.first != nil {
		o.first()
		o.first = nil
	}
	if o.err == nil {
		n, o.err = o.to.Write(p)
	}
	return n, o.err
}

func wantsColor(w io.Writer) bool {
	return isTerminal(w) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

func isTerminal(w io.Writer) bool {
	if o, ok := w.(*output); ok {
		w = o.to
	}
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

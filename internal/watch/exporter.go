package watch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"
)

const (
	maxScrapers   = 16
	scrapeTimeout = 10 * time.Second
)

// An exporter serves and writes the metrics that the loop last gave it, so a scrape
// never waits for an audit.
type exporter struct {
	page   atomic.Pointer[[]byte]
	server *http.Server
	file   string
	// failing is set while the file cannot be written.
	failing bool
}

func newExporter(address, file string, page []byte) (*exporter, error) {
	e := &exporter{file: file}
	if err := e.publish(page); err != nil || address == "" {
		return e, err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w", err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = w.Write(*e.page.Load()) // the scraper has left
	})
	e.server = &http.Server{Handler: mux, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 8 << 10}
	// Serve itself waits out the errors that can pass, and so ends only on Close.
	go func() { _ = e.server.Serve(netutil.LimitListener(listener, maxScrapers)) }()
	return e, nil
}

// publish returns only the first of a run of failures.
func (e *exporter) publish(page []byte) error {
	e.page.Store(&page)
	if e.file == "" {
		return nil
	}
	err := replaceFile(e.file, page)
	wasFailing := e.failing
	if e.failing = err != nil; !e.failing || wasFailing {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // its path is the temporary file's
	}
	return fmt.Errorf("cannot write metrics to %s: %w", e.file, err)
}

// replaceFile never shows a reader half a file, under a name that it would read.
func replaceFile(path string, data []byte) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return errors.New("it is no regular file")
	}
	temp, err := os.CreateTemp(filepath.Dir(path), ".mirage-agent-*.tmp")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.Write(data)
	if err := cmp.Or(err, temp.Chmod(0o644), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}

// close leaves the file, whose aging timestamps then tell that the daemon is gone.
func (e *exporter) close() {
	if e.server != nil {
		e.server.Close()
	}
}

package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// usage is what a whole process took. The zero value stands for no measurement.
type usage struct {
	wall   time.Duration
	peakKB int64
}

func (u usage) megabytes() float64 { return float64(u.peakKB) / 1024 }

func (u usage) secondsText() string { return u.text(u.wall.Seconds(), 3) }

func (u usage) megabytesText() string { return u.text(u.megabytes(), 0) }

func (u usage) text(value float64, decimals int) string {
	if u.wall == 0 {
		return ""
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}

// faster keeps the shorter time and the higher peak.
func faster(best, next usage) usage {
	if best.wall == 0 {
		return next
	}
	return usage{min(best.wall, next.wall), max(best.peakKB, next.peakKB)}
}

// runInto runs a command with its output in a file. A child's peak starts from this
// process's own, so that is first brought down to a few megabytes.
func runInto(path string, cmd *exec.Cmd) (usage, error) {
	const resetPeak = "5"
	debug.FreeOSMemory()
	if err := os.WriteFile("/proc/self/clear_refs", []byte(resetPeak), 0); err != nil {
		return usage{}, err
	}
	out, err := os.Create(path)
	if err != nil {
		return usage{}, err
	}
	defer out.Close()
	var stderr strings.Builder
	cmd.Stdout, cmd.Stderr = out, &stderr
	began := time.Now()
	if err := cmd.Run(); err != nil {
		return usage{}, fmt.Errorf("%s: %w\n%s", cmd, err, stderr.String())
	}
	return usage{time.Since(began), int64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)}, nil //nolint:unconvert // int32 on 32-bit systems
}

// isolated gives a command an empty network namespace, away from the machine's firewall.
func isolated(cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	return cmd
}

var canUnshare = sync.OnceValue(func() bool { return isolated(exec.Command("true")).Run() == nil })

// counts leaves out notes, which are the rules that only repeat the policy.
type counts struct{ rules, shadowed, redundant int }

func countFindings(report string) (c counts, err error) {
	file, err := os.Open(report)
	if err != nil {
		return c, err
	}
	defer file.Close()
	decoder := json.NewDecoder(bufio.NewReader(file))
	if _, err := decoder.Token(); err != nil {
		return c, err
	}
	for err == nil && decoder.More() {
		var key json.Token
		switch key, err = decoder.Token(); key {
		case "rules":
			err = decoder.Decode(&c.rules)
		case "findings":
			err = c.addAll(decoder)
		default:
			err = errors.Join(err, decoder.Decode(new(json.RawMessage)))
		}
	}
	return c, err
}

func (c *counts) addAll(decoder *json.Decoder) error {
	_, err := decoder.Token()
	for err == nil && decoder.More() {
		var f struct{ Kind, Severity string }
		switch err = decoder.Decode(&f); {
		case f.Severity == "note":
		case f.Kind == "shadowed":
			c.shadowed++
		case f.Kind == "redundant":
			c.redundant++
		}
	}
	if err == nil {
		_, err = decoder.Token()
	}
	return err
}

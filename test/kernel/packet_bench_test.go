package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/ruleset"
)

const (
	timedProbes = 2000
	timedRounds = 15
)

// BenchmarkPacket measures what a packet costs the kernel with no rules, with the original
// ones and with the emitted script. MIRAGE_BENCH_FILES holds patterns of the files to take,
// with spaces between them; without it the rules are generated.
func BenchmarkPacket(b *testing.B) {
	patterns := strings.Fields(os.Getenv("MIRAGE_BENCH_FILES"))
	if len(patterns) == 0 {
		patterns = []string{writeRules(b, "generated.nft", accessList(2000))}
	}
	for _, pattern := range patterns {
		paths, err := filepath.Glob(pattern)
		if err != nil || len(paths) == 0 {
			b.Fatalf("no file matches %s: %v", pattern, err)
		}
		for _, path := range paths {
			b.Run(filepath.Base(path), func(b *testing.B) { timePackets(b, open(b, path)) })
		}
	}
}

func timePackets(b *testing.B, s *subject) {
	b.Helper()
	start := time.Now()
	result, err := emit.Corrected(b.Context(), s.model, emit.Options{})
	if err != nil {
		b.Skipf("there is no script: %v", err)
	}
	emitting := time.Since(start)
	probes := slices.DeleteFunc(lab.Probes(timedProbes, s.model), func(p lab.Probe) bool { return p.Hook == ruleset.Output || p.Fragment })
	if len(probes) == 0 {
		b.Skip("no rule sees packets that come in")
	}
	for len(probes) < timedProbes/2 {
		probes = append(probes, probes...)
	}

	var loading time.Duration
	var watches []func() time.Duration
	for _, rules := range []lab.Rules{{Backend: ruleset.Nftables}, s.rules, {Backend: ruleset.Nftables, Text: result.Text}} {
		l := s.newLab(b)
		l.AddInterfaces(lab.Interfaces(probes)...)
		start := time.Now()
		if err := l.TryLoad(rules); err != nil && rules == s.rules {
			b.Skip("the original does not load here")
		} else if err != nil {
			b.Fatal(err)
		}
		loading = time.Since(start)
		watches = append(watches, l.Stopwatch(probes))
	}
	// The rulesets take turns, and each has its first round to warm the caches.
	best := make([]time.Duration, len(watches))
	for b.Loop() {
		for range timedRounds {
			for i, watch := range watches {
				watch()
				best[i] = watch()
			}
		}
	}
	empty, original, emitted := float64(best[0]), float64(best[1]), float64(best[2])
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(emitting.Seconds(), "emit-s")
	b.ReportMetric(loading.Seconds(), "load-s")
	b.ReportMetric(empty, "empty-ns")
	b.ReportMetric(original, "original-ns")
	b.ReportMetric(emitted, "emitted-ns")
	b.ReportMetric(emitted/original, "ratio")
	b.ReportMetric((emitted-empty)/(original-empty), "net-ratio")
}

package watch

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/mirage-agent/internal/lab"
)

// These take the figures of docs/daemon.md, each in one run:
//
//	go test ./test/watch -run '^$' -bench . -benchtime 1x

const measuredRules = 1000

func largeNft(more ...string) string {
	return nftTable(slices.Concat(distinct(measuredRules-1, "ip saddr %s udp dport %d accept"), []string{"tcp dport 1-1000 accept"}, more)...)
}

func largeIptables() string {
	return filter(append(distinct(measuredRules-1, "-A INPUT -s %s -p udp --dport %d -j ACCEPT"), "-A INPUT -p tcp --dport 1:1000 -j ACCEPT")...)
}

// BenchmarkLatency counts from before the tool that makes the change is started.
func BenchmarkLatency(b *testing.B) {
	measure := func(b *testing.B, d *daemon, source string, change func(port int)) {
		var took []time.Duration
		for port := 100; port < 140; port++ {
			time.Sleep(200 * time.Millisecond)
			began := time.Now()
			change(port)
			d.awaitNew(source, "shadowed", fmt.Sprint("dport ", port))
			took = append(took, time.Since(began))
		}
		slices.Sort(took)
		record(b, map[string]float64{"median-ms": took[len(took)/2].Seconds() * 1000, "max-ms": slices.Max(took).Seconds() * 1000})
	}
	b.Run("nft", func(b *testing.B) {
		l := lab.New(b)
		l.Feed(largeNft(), "nft", "-f", "-")
		measure(b, start(b, l, "-f", write(b, b.TempDir()+"/saved", largeNft())), "live", func(port int) {
			l.Run("nft", fmt.Sprintf("add rule inet t c tcp dport %d reject", port))
		})
	})
	b.Run("iptables-nft", func(b *testing.B) {
		l := lab.New(b)
		l.Feed(largeIptables(), "iptables-nft-restore")
		measure(b, start(b, l, "-f", write(b, b.TempDir()+"/saved", largeIptables())), "live", func(port int) {
			l.Run("iptables-nft", "-A", "INPUT", "-p", "tcp", "--dport", strconv.Itoa(port), "-j", "REJECT")
		})
	})
	b.Run("file", func(b *testing.B) {
		l, path := lab.New(b), write(b, b.TempDir()+"/saved", largeNft())
		l.Feed(largeNft(), "nft", "-f", "-")
		measure(b, start(b, l, "-f", path), path, func(port int) { replace(b, path, largeNft(fmt.Sprintf("tcp dport %d reject", port))) })
	})
}

// BenchmarkIdle has 1,000 rules each in nft, legacy iptables and a file, and an ipset of 1,000.
func BenchmarkIdle(b *testing.B) {
	l := lab.New(b)
	l.Feed(largeNft(), "nft", "-f", "-")
	l.Feed("create s hash:net,port\n"+strings.Join(distinct(measuredRules, "add s %s,%d\n"), ""), "ipset", "restore")
	l.Feed(largeIptables(), "iptables-legacy-restore")
	l.Run("iptables-legacy", "-A", "INPUT", "-m", "set", "--match-set", "s", "src,dst", "-j", "ACCEPT")
	d := start(b, l, "--poll", "5s", "--metrics-listen", "127.0.0.1:9797", "-f", write(b, b.TempDir()+"/saved", largeNft()))
	time.Sleep(12 * time.Second)
	began, before := time.Now(), d.cpuSeconds()
	time.Sleep(time.Minute)
	record(b, map[string]float64{"%-of-a-core": 100 * (d.cpuSeconds() - before) / time.Since(began).Seconds(), "RSS-MB": d.residentMB()})
}

// BenchmarkSoak makes 10,000 changes in 200 rounds: 48 commits, a link and a file.
func BenchmarkSoak(b *testing.B) {
	l, path := lab.New(b), write(b, b.TempDir()+"/saved", largeNft())
	l.Feed(largeNft(`iifname "wan" accept`), "nft", "-f", "-")
	l.Run("ip", "link", "add", "lan", "type", "veth", "peer", "name", "peer")
	d := start(b, l, "--poll", "1s", "-f", path)
	figures, names := map[string]float64{}, []string{"lan", "wan"}
	for round := 1; round <= 200; round++ {
		rule := fmt.Sprintf("tcp dport %d reject", round)
		l.Feed(commits(46), "iptables-nft-restore", "--noflush")
		l.Run("ip", "link", "set", names[1-round%2], "name", names[round%2])
		l.Run("nft", "flush chain inet t c")
		l.Feed(largeNft(`iifname "wan" accept`, rule), "nft", "-f", "-")
		d.awaitNew("live", "shadowed", rule)
		replace(b, path, largeNft(rule))
		d.awaitNew(path, "shadowed", rule)
		if round == 20 || round == 200 {
			time.Sleep(3 * time.Second)
			at := fmt.Sprint("@", 50*round)
			descriptors, err := filepath.Glob(d.proc("fd/*"))
			check(b, err)
			figures["RSS-MB"+at], figures["fds"+at] = d.residentMB(), float64(len(descriptors))
			figures["goroutines"+at], _ = d.metric("mirage_goroutines")
		}
	}
	d.checkFresh("live")
	d.checkFresh(path)
	figures["audits"] = float64(d.count("audit", "live") + d.count("audit", path))
	record(b, figures)
}

func record(b *testing.B, figures map[string]float64) {
	load, err := strconv.ParseFloat(strings.Fields(read(b, "/proc/loadavg"))[0], 64)
	check(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(load, "loadavg")
	for unit, figure := range figures {
		b.ReportMetric(figure, unit)
	}
}

func (d *daemon) proc(name string) string { return fmt.Sprintf("/proc/%d/%s", d.cmd.Process.Pid, name) }

func (d *daemon) sumOfFields(file string, from, to int) (sum float64) {
	for _, field := range strings.Fields(read(d.t, d.proc(file)))[from:to] {
		n, err := strconv.ParseFloat(field, 64)
		check(d.t, err)
		sum += n
	}
	return sum
}

// cpuSeconds includes the tools that the daemon has run.
func (d *daemon) cpuSeconds() float64 { return d.sumOfFields("stat", 13, 17) / 100 }

func (d *daemon) residentMB() float64 {
	return d.sumOfFields("statm", 1, 2) * float64(os.Getpagesize()) / 1e6
}

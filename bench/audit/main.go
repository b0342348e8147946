// Command audit times whole audits beside "nft -c", which only checks the same rules, and
// beside the paper's Algorithm 4. It prints Markdown tables and draws two plots.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"
)

type bench struct {
	agent, folder string
	runs          int
	paperLimit    time.Duration
}

// result is the measurements on one ruleset.
type result struct {
	name                string
	counts              counts
	audit, check, paper usage
}

func main() {
	var b bench
	flag.StringVar(&b.agent, "agent", "bin/mirage-agent", "the binary to measure")
	flag.IntVar(&b.runs, "runs", 3, "the runs of each command, of which the fastest counts")
	flag.DurationVar(&b.paperLimit, "paper-limit", 10*time.Second, "the time that Algorithm 4 gets")
	plots := flag.String("plots", "", "the `folder` for the plots")
	largest := flag.Int("largest", 100_000, "the most generated rules")
	paper := flag.String("algorithm4", "", "only run Algorithm 4 on this `file`")
	flag.Parse()
	log.SetFlags(0)

	var err error
	if *paper != "" {
		err = runPaper(*paper)
	} else {
		err = b.run(*plots, *largest)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func (b bench) run(plots string, largest int) (err error) {
	if b.folder, err = os.MkdirTemp("", "mirage-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.folder)
	if !canUnshare() {
		log.Print("nft -c needs root, for a network namespace of its own; its columns stay empty.")
	}

	printHeader()
	if corpus := os.Getenv("MIRAGE_CORPUS"); corpus == "" {
		log.Print("MIRAGE_CORPUS is not set, so only generated rulesets are measured.")
	} else if err := b.runCorpus(corpus); err != nil {
		return err
	}
	results := map[string][]result{}
	for _, p := range profiles {
		for n := 100; n <= largest; n *= 10 {
			name := fmt.Sprintf("%s_%d", p.name, n)
			file := filepath.Join(b.folder, name+".nft")
			if err := writeProfile(file, p, n); err != nil {
				return err
			}
			r, err := b.measure(name, file, true, "nft", "-c", "-f", file)
			if err != nil {
				return err
			}
			results[p.name] = append(results[p.name], r)
		}
	}
	if plots == "" {
		return nil
	}
	return errors.Join(
		writePlot(filepath.Join(plots, "time.svg"), "seconds", results, func(u usage) float64 { return u.wall.Seconds() }),
		writePlot(filepath.Join(plots, "memory.svg"), "peak memory, MB", results, usage.megabytes))
}

func (b bench) runCorpus(corpus string) error {
	for _, size := range []string{"1k", "10k", "100k"} {
		for _, kind := range []string{"acl1", "ipc1", "fw1"} {
			name := kind + "_" + size
			file := filepath.Join(b.folder, name+".nft")
			render := exec.Command(filepath.Join(corpus, "classbench", "render"), filepath.Join(corpus, "classbench", name+".gz"), "nft")
			if _, err := runInto(file, render); err != nil {
				return err
			}
			if _, err := b.measure(name, file, true, "nft", "-c", "-f", file); err != nil {
				return err
			}
		}
	}
	// It has matches that nft lacks, so iptables checks it.
	file := filepath.Join(corpus, "iptables", "university.rules")
	_, err := b.measure("university", file, false, "iptables-nft-restore", "--test", file)
	return err
}

// measure takes turns between the audit and the check, so that both meet the same load.
func (b bench) measure(name, file string, flat bool, check ...string) (result, error) {
	r, report := result{name: name}, filepath.Join(b.folder, "report.json")
	for range b.runs {
		audit, err := runInto(report, exec.Command(b.agent, "-f", file, "--format", "json", "--fail-on", "never"))
		if err != nil {
			return r, err
		}
		r.audit = faster(r.audit, audit)
		if canUnshare() {
			checked, err := runInto(os.DevNull, isolated(exec.Command(check[0], check[1:]...)))
			if err != nil {
				return r, err
			}
			r.check = faster(r.check, checked)
		}
	}
	var err error
	if r.counts, err = countFindings(report); err == nil && flat {
		r.paper, err = timePaper(file, b.paperLimit)
	}
	r.print(b.paperLimit, flat)
	return r, err
}

func printHeader() {
	fmt.Println("| Ruleset | Rules | Shadowed | Redundant | Audit s | Check s | Ratio | Audit MB | Check MB | Algorithm 4 s |")
	fmt.Println("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
}

func (r result) print(paperLimit time.Duration, flat bool) {
	ratio, paper := "", ""
	if r.check.wall > 0 {
		ratio = strconv.FormatFloat(r.audit.wall.Seconds()/r.check.wall.Seconds(), 'f', 2, 64)
	}
	if flat {
		paper = cmp.Or(r.paper.secondsText(), fmt.Sprintf("> %.0f", paperLimit.Seconds()))
	}
	fmt.Printf("| %s | %d | %d | %d | %s | %s | %s | %s | %s | %s |\n", r.name, r.counts.rules, r.counts.shadowed, r.counts.redundant,
		r.audit.secondsText(), r.check.secondsText(), ratio, r.audit.megabytesText(), r.check.megabytesText(), paper)
}

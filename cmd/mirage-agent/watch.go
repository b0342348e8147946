package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/watch"
)

const shortestPoll = 10 * time.Millisecond

type watchFlags struct {
	source
	config watch.Config
	format string
}

func newWatch() *cobra.Command {
	flags := watchFlags{format: "text"}
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Audit the live firewall and its saved files on every change",
		Long: `Audit the live firewall and its saved files at start, on every change and on SIGHUP.
Log the findings that are new or resolved, and drift: running rules that no longer
mean what a saved file means. It never changes a rule.

Without -f it watches those of /etc/nftables.conf, /etc/iptables/rules.v4 and .v6,
and /etc/sysconfig/nftables.conf, iptables and ip6tables that exist or appear.`,
		Example: `  sudo mirage-agent watch
  sudo mirage-agent watch -f /srv/firewall.nft --format json --metrics-listen 127.0.0.1:9797`,
		Args: noFileArgs,
		RunE: flags.run,
	}
	flags.addFlags(cmd)
	cmd.Flag("file").Usage = "watch this `file`, not the usual ones, beside the live firewall (repeatable)"
	addChoice(cmd, &flags.format, "format", "the format of the log", "text", "json")
	cmd.Flags().DurationVar(&flags.config.Poll, "poll", 5*time.Second, "the time between looks at legacy iptables and ipsets, which send no events")
	cmd.Flags().StringVar(&flags.config.MetricsListen, "metrics-listen", "", "serve Prometheus metrics at this `host:port`, under /metrics")
	cmd.Flags().StringVar(&flags.config.MetricsFile, "metrics-file", "", "keep Prometheus metrics in this `file`, for node_exporter")
	return cmd
}

func (f *watchFlags) run(cmd *cobra.Command, _ []string) error {
	switch {
	case slices.Contains(f.files, "-"), slices.Contains(f.files, ""):
		return errors.New("watch needs the name of a file for -f; it cannot watch standard input")
	case f.config.Poll < shortestPoll:
		return fmt.Errorf("--poll must be at least %v", shortestPoll)
	case slices.Contains(f.files, f.config.MetricsFile):
		return errors.New("--metrics-file would overwrite a watched file")
	}
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)

	config := f.config
	config.Files, config.IncludeDirs, config.Budget = f.files, f.includeDirs, f.engine.Budget
	config.Reload, config.JSON, config.Version = reload, f.format == "json", cmd.Root().Version
	// A disk that was full for a moment must not end the log for good.
	config.Log = cmd.OutOrStdout()
	if out, ok := config.Log.(*output); ok {
		config.Log = out.to
	}
	return watch.Run(cmd.Context(), config)
}

package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// newManual is for packagers. The page is made from the commands, so it cannot fall behind.
func newManual() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the man page",
		Hidden: true,
		Args:   cobra.NoArgs,
		Run:    func(cmd *cobra.Command, _ []string) { writeManual(cmd.OutOrStdout(), cmd.Root()) },
	}
}

func writeManual(w io.Writer, root *cobra.Command) {
	root.InitDefaultVersionFlag()
	fmt.Fprintf(w, ".TH MIRAGE-AGENT 8 \"\" \"mirage-agent %s\" \"System Administration\"\n.nh\n.ad l\n", root.Version)
	fmt.Fprint(w, ".SH NAME\nmirage-agent \\- find the firewall rules that never matter\n")
	fmt.Fprintf(w, ".SH SYNOPSIS\n.nf\n%s\n", roff(root.UseLine()))
	commands := root.Commands()
	for _, cmd := range commands {
		if cmd.IsAvailableCommand() {
			fmt.Fprintln(w, roff(cmd.UseLine()))
		}
	}
	fmt.Fprint(w, ".fi\n.SH DESCRIPTION\n")
	describeCommand(w, root)
	fmt.Fprint(w, ".SH COMMANDS\n")
	for _, cmd := range commands {
		if cmd.IsAvailableCommand() {
			fmt.Fprintf(w, ".SS %s\n", roff(cmd.Use))
			describeCommand(w, cmd)
		}
	}
	fmt.Fprint(w, `.SH FILES
.TP
.I /etc/default/mirage\-agent
The options of mirage\-agent.service, which runs the watch command.
.TP
.I /usr/share/doc/mirage\-agent/
The full manual, and example alert rules.
.SH SEE ALSO
.BR nft (8),
.BR iptables\-save (8),
.BR ipset (8)
`)
}

func describeCommand(w io.Writer, cmd *cobra.Command) {
	text := cmd.Long
	if text == "" {
		text = cmd.Short + "."
	}
	fmt.Fprintln(w, strings.ReplaceAll(roff(strings.TrimSpace(text)), "\n\n", "\n.PP\n"))
	cmd.NonInheritedFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden || flag.Name == "help" {
			return
		}
		names := "--" + flag.Name
		if flag.Shorthand != "" {
			names = "-" + flag.Shorthand + ", " + names
		}
		value, usage := pflag.UnquoteUsage(flag)
		switch flag.DefValue {
		case "", "[]", "false", "0", "0s":
		default:
			usage += " (default " + flag.DefValue + ")"
		}
		fmt.Fprintf(w, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
	})
	if cmd.Example != "" {
		fmt.Fprintf(w, ".PP\nFor example:\n.PP\n.nf\n%s\n.fi\n", roff(cmd.Example))
	}
}

var roffEscaper = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n.", "\n\\&.")

func roff(text string) string { return roffEscaper.Replace("\n" + text)[1:] }

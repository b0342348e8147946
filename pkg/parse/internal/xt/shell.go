package xt

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// shell follows the lines of a script that are not rules, as far as they bear on the
// rules: the values of variables, and whether a command is sure to run, and only once.
type shell struct {
	variables map[string]string
	// unsteady names the variables that a function may set, unless it may set all.
	unsteady    map[string]bool
	allUnsteady bool
	// grown counts the bytes that variables have added to the text.
	grown int
	// constructs holds the open conditions, loops and functions.
	constructs []construct
	// document is the open here-document, which ends at the line delimiter, or the open
	// string, which ends at quote.
	document         aside
	delimiter, quote string
	// exit may end the script after its first rule.
	exit     aside
	hasRules bool
}

func newShell() shell { return shell{variables: map[string]string{}, unsteady: map[string]bool{}} }

type construct struct {
	aside
	// braced is set if it may be a function.
	braced bool
}

// aside is a line that is no rule.
type aside struct {
	line int
	text string
}

const (
	variableName = `[A-Za-z_]\w*`
	// commandStart is what comes before the name of a command.
	commandStart = `(?:^|[;&|(){] *)(?:(?:if|elif|while|until|then|else|do|!) )*`
	maxGrowth    = 64 << 20
)

var (
	assignment = regexp.MustCompile(`^(?:(?:export|readonly) +)?(` + variableName + `)=(.*)$`)
	variable   = regexp.MustCompile(`^\$(` + variableName + `|\{` + variableName + `\})`)
	// search is a command that gives the path of a program.
	search = regexp.MustCompile("^\"?(?:\\$\\(|`) *(?:\\S*/)?(?:which|command -v|type -[pP]) +([\\w-]+) *[)`]\"?$")
	// A line may set what assigned and defaulted find in it, any name in it if it is reading or
	// counting, and all if it is sourcing.
	assigned  = regexp.MustCompile(variableName + `\+?=`)
	defaulted = regexp.MustCompile(`\{` + variableName + `:?=`)
	anyName   = regexp.MustCompile(`(\$\{?)?` + variableName)
	reading   = regexp.MustCompile(`\b(for|select|read|readarray|mapfile|getopts|unset|let|printf -v) |\b(export|readonly|declare|typeset|local) (.* )?["']|\w\[\S*\]\+?=`)
	counting  = regexp.MustCompile(`\(\(.*(\+\+|--|=)`)
	sourcing  = regexp.MustCompile(commandStart + `(\.|source|eval) `)

	opening = regexp.MustCompile(`(^|; *)if (\[|test |! |.*; *then\b)|(^|; *)do( |$)|(^|; *)case \S+ in( |$)|(^|[ )])\{( |$)|\($`)
	closing = regexp.MustCompile(`(^|[;&] *)(fi|done|esac|\}) *($|[;<>|&)]|\d>)|^\)$`)
	exiting = regexp.MustCompile(commandStart + `(exit|return|exec [\w/$])( |;|$)`)
	heredoc = regexp.MustCompile(`(?:^|[^<])<<-? *('[^']+'|"[^"]+"|\\?[A-Za-z_!][\w.-]*)( *([>|;&]|\d>).*| +[/$"].*)?$`)
	// openString leaves out the apostrophes of prose.
	openString = regexp.MustCompile(`[ =](["'])_*$`)
	onlyLists  = regexp.MustCompile(`^(-t \w+ +|-[nvw]+ +)*(-[nv]*L[nv]*|-S|--list|--list-rules)( |$)`)
	addsRule   = regexp.MustCompile(`(^|\s)-([AI]|-append|-insert)\s`)
	// edits finds iptables with a command that changes rules, or with a variable that may be one.
	edits = regexp.MustCompile(`(\bip6?tables(-nft|-legacy)?|\$\{?(?i:ip6?t)\w*\}?)` +
		`(( [^;&|]*)? (-[FXDREP]|--(flush|delete|delete-chain|replace|rename-chain|policy))($|[ ;&|)])|( \$[\w{}@*]+)+ ?($|[;&|)]|\d?>))`)
	// restores finds a dump being loaded. Only one in a here-document that replaces its tables is read.
	restores      = regexp.MustCompile(`\bip6?tables[\w-]*-restore($|[ ;<])`)
	noFlush       = regexp.MustCompile(` (-n|--noflush)($|[ <])`)
	quotedProgram = regexp.MustCompile(`"(\S*ip6?tables[\w-]*|\$\{?\w+\}?)"( +-)`)
	// harmlessTail is what may follow a command without changing whether it runs.
	harmlessTail = regexp.MustCompile(`( +([12&]?> */dev/null|2>&1))*( *\|\| *(true|:))?( *;)?$`)
)

// uncommented is a line up to its comment. In masked, the quoted text is blanked as well.
func uncommented(line string) (code, masked string) {
	bytes := []byte(line)
	var quote byte
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\' && quote != '\'' && i+1 < len(line):
			if bytes[i], bytes[i+1] = ' ', ' '; quote != 0 {
				bytes[i], bytes[i+1] = '_', '_'
			}
			i++
		case c == quote:
			quote = 0
		case quote != 0:
			bytes[i] = '_'
		case c == '"' || c == '\'':
			quote = c
		case c == '#' && (i == 0 || spaceAt(line[i-1:]) > 0):
			line = trimRight(line[:i])
		}
	}
	return line, string(bytes[:len(line)])
}

// cutCommand splits a line after its first command.
func cutCommand(line string) (first, rest string) {
	_, masked := uncommented(line)
	if i := strings.IndexAny(masked, ";&|"); i >= 0 {
		return trimRight(line[:i]), line[i:]
	}
	return line, ""
}

// isContinued reports whether a command ends in a backslash that is not in a comment.
func isContinued(command string) bool {
	if !strings.HasSuffix(command, `\`) {
		return false
	}
	last := command[strings.LastIndexByte(command, '\n')+1:]
	code, _ := uncommented(last)
	return code == last
}

// expand puts in the values of the known variables. It leaves a variable whose value
// would not be read back as the same words.
func (sh *shell) expand(line string) string {
	if len(sh.variables) == 0 || !strings.Contains(line, "$") {
		return line
	}
	var (
		text  strings.Builder
		quote byte
	)
	for i := 0; i < len(line) && text.Len() <= maxLine; {
		piece := line[i : i+1]
		written := piece
		switch c := line[i]; {
		case c == quote:
			quote = 0
		case quote == '\'':
		case c == '\\':
			piece = line[i:min(i+2, len(line))]
			written = piece
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case c == '$':
			special := "\"\\$`"
			if quote == 0 {
				special += "'#;&|<>*?["
			}
			use := variable.FindString(line[i:])
			if value, known := sh.variables[strings.Trim(use, "${}")]; known && !strings.ContainsAny(value, special) {
				piece, written = use, value
				sh.grown += len(value)
			}
		}
		text.WriteString(written)
		i += len(piece)
	}
	return text.String()
}

// assign reads a line that only gives a variable a value that is known. It reports false for any other.
func (sh *shell) assign(line string) bool {
	code, _ := uncommented(line)
	m := assignment.FindStringSubmatch(strings.TrimSuffix(code, ";"))
	if m == nil || len(sh.constructs) > 0 || sh.inDocument() || sh.unsteady[m[1]] || sh.allUnsteady {
		return false
	}
	value, ok := sh.valueOf(m[2])
	if ok {
		sh.variables[m[1]] = value
	}
	return ok
}

func (sh *shell) valueOf(text string) (string, bool) {
	if m := search.FindStringSubmatch(text); m != nil {
		_, ok := programOrigin(m[1])
		return m[1], ok || m[1] == "ipset"
	}
	if text = sh.expand(text); text == "" {
		return "", true
	}
	w, err := scanWord(text, 0, true)
	_, masked := uncommented(text)
	return w.text, err == nil && w.end == len(text) && len(text) <= maxLine && !strings.ContainsAny(text, "$`") && !strings.ContainsAny(masked, "()<>~")
}

func (sh *shell) inDocument() bool { return sh.delimiter != "" || sh.quote != "" }

// skip takes note of a line that is not read.
func (sh *shell) skip(line aside) error {
	if sh.delimiter != "" {
		if line.text == sh.delimiter {
			sh.delimiter = ""
		}
		return nil
	}
	code, masked := uncommented(" " + sh.quote + line.text)
	if m := openString.FindStringSubmatch(masked); m == nil {
		sh.quote = ""
	} else if sh.quote != m[1] {
		sh.document, sh.quote = line, m[1]
	}
	masked = strings.Join(strings.Fields(masked), " ")
	if m := heredoc.FindStringSubmatch(code); m != nil && sh.quote == "" {
		sh.document, sh.delimiter = line, strings.Trim(m[1], `'"\`)
	}
	for _, opener := range opening.FindAllString(masked, -1) {
		sh.constructs = append(sh.constructs, construct{line, strings.Contains(opener, "{")})
	}
	if sh.mayEdit(code) {
		return errors.New(unreadable(line.text))
	}
	sh.forget(code, masked)
	if sh.hasRules && sh.exit.line == 0 && exiting.MatchString(masked) {
		sh.exit = line
	}
	// Doubled separators keep the matches of "fi; fi" apart.
	for _, closer := range closing.FindAllString(strings.ReplaceAll(masked, ";", ";;"), -1) {
		if len(sh.constructs) > 0 {
			sh.constructs = sh.constructs[:len(sh.constructs)-1]
		} else if sh.hasRules || !strings.ContainsAny(closer, "})") {
			return errors.New(unreadable(line.text))
		}
	}
	if strings.HasSuffix(masked, "&&") || strings.HasSuffix(masked, "|") || masked == ": '" || masked == `: "` {
		return errors.New(unreadable(line.text))
	}
	return nil
}

func (sh *shell) inFunction() bool {
	return slices.ContainsFunc(sh.constructs, func(c construct) bool { return c.braced })
}

// mayEdit reports whether a line that is not read may change the rules that are.
func (sh *shell) mayEdit(code string) bool {
	if !sh.hasRules && !sh.inFunction() {
		return false
	}
	_, masked := uncommented(quotedProgram.ReplaceAllString(sh.expand(code), "$1$2"))
	masked = strings.Join(strings.Fields(masked), " ")
	return edits.MatchString(masked) || restores.MatchString(masked) && (!heredoc.MatchString(code) || noFlush.MatchString(masked))
}

// forget drops the variables that a line may change. A function may do so again at any time.
func (sh *shell) forget(code, masked string) {
	inFunction := sh.inFunction()
	names := append(assigned.FindAllString(masked, -1), defaulted.FindAllString(code, -1)...)
	if reading.MatchString(masked) || counting.MatchString(code) {
		names = append(names, anyName.FindAllString(code, -1)...)
	}
	for _, name := range names {
		name = strings.Trim(name, "{:+=")
		if delete(sh.variables, name); inFunction {
			sh.unsteady[name] = true
		}
	}
	if sourcing.MatchString(masked) {
		clear(sh.variables)
		sh.allUnsteady = sh.allUnsteady || inFunction
	}
}

// admit refuses a command that may not run, or may run again. A here-document or
// a string may hold a dump, but the commands in one are not the script's.
func (sh *shell) admit(kind blockKind) error {
	governor := sh.exit
	if len(sh.constructs) > 0 {
		governor = sh.constructs[len(sh.constructs)-1].aside
	} else if sh.inDocument() && kind == shellBlock {
		governor = cmp.Or(governor, sh.document)
	}
	if governor.line == 0 {
		return nil
	}
	return fmt.Errorf("whether this runs depends on line %d, %s, which cannot be read; run the script and give the output of iptables-save",
		governor.line, excerpt(governor.text))
}

// rewritten is a shell command that does not read as it stands in the text.
type rewritten struct {
	// program and args have the variables expanded, and args ends with the line's comment.
	program, args string
	// end is where the command ends in the text.
	end int
	// mayFail is set if the script expects that.
	mayFail bool
}

// rewrite expands a line, and takes a harmless tail off it.
func (sh *shell) rewrite(line string) (text string, end int, mayFail bool) {
	if !strings.ContainsAny(line, "$>|;") {
		return line, len(line), false
	}
	code, masked := uncommented(line)
	tail := harmlessTail.FindString(masked)
	return trimLeft(sh.expand(code[:len(code)-len(tail)])) + line[len(code):], len(code), strings.ContainsAny(tail, ">|")
}

package vocab

import "regexp"

var template = regexp.MustCompile(`^(\{%|<%[^=]|\{\{-? *(if|range|with|else|end)\b)`)

// IsTemplate reports whether a trimmed line is the control flow of a Jinja, ERB or Go
// template, which decides whether the lines after it count.
func IsTemplate(line string) bool { return template.MatchString(line) }

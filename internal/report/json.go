package report

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
)

// WriteJSON writes the audit as one JSON object. Each item of a list has a line of
// its own, so stored reports diff well and only one item is in memory as text.
func (a *Audit) WriteJSON(w io.Writer) error {
	j := &jsonWriter{out: bufio.NewWriterSize(w, 64<<10)}
	j.encoder = json.NewEncoder(&j.item)
	j.encoder.SetEscapeHTML(false)
	j.value(a.Totals, "}\n")
	writeList(j, "findings", a.Findings)
	writeList(j, "ignored", a.Ignored)
	writeList(j, "opaque", a.Opaque)
	writeList(j, "undecided", a.Undecided)
	writeList(j, "warnings", a.Warnings)
	j.text("}\n")
	if j.err != nil {
		return j.err
	}
	return j.out.Flush()
}

// A jsonWriter does nothing after its first error.
type jsonWriter struct {
	out     *bufio.Writer
	item    bytes.Buffer
	encoder *json.Encoder
	err     error
}

func (j *jsonWriter) text(s string) {
	if j.err == nil {
		_, j.err = j.out.WriteString(s)
	}
}

// value writes v without the given end of its encoding.
func (j *jsonWriter) value(v any, end string) {
	j.item.Reset()
	if j.err == nil {
		j.err = j.encoder.Encode(v)
	}
	if j.err == nil {
		_, j.err = j.out.Write(j.item.Bytes()[:j.item.Len()-len(end)])
	}
}

func writeList[T any](j *jsonWriter, name string, list []T) {
	j.text(",\n\"" + name + "\":[")
	for i := range list {
		if i > 0 {
			j.text(",")
		}
		j.text("\n")
		j.value(&list[i], "\n")
	}
	if len(list) > 0 {
		j.text("\n")
	}
	j.text("]")
}

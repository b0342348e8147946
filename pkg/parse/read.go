package parse

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf16"

	"example.com/mirage-agent/pkg/ruleset"
)

const (
	maxBytes = 256 << 20
	maxLines = 10_000_000
)

var errTooLarge = fmt.Errorf("the input is larger than the limit of %d MiB", maxBytes>>20)

// quota is the bytes that may still be read, by all files and includes together.
type quota int64

// open gives the name and the undecoded bytes of a file, or of stdin for "-".
func (q *quota) open(path string, stdin io.Reader) (name, data string, err error) {
	switch name = path; {
	case path != "-":
		data, err = q.readFile(path)
	case stdin == nil:
		err = errors.New("there is no standard input to read")
	default:
		name = "stdin"
		data, err = q.read(stdin, 0)
	}
	if err == nil {
		return name, data, nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("cannot read it: %w", pathErr.Err)
	}
	return name, "", &ruleset.Error{Pos: ruleset.Pos{Source: name}, Cause: err.Error()}
}

func (q *quota) include(path string) (string, error) {
	data, err := q.readFile(path)
	if err != nil {
		return "", err
	}
	text, err := q.decode(data)
	return withLineFeeds(text), err
}

// withLineFeeds mends a text whose lines end in a carriage return alone. No offset moves.
func withLineFeeds(text string) string {
	if body := strings.TrimRight(text, "\r\n"); strings.Contains(body, "\n") {
		return text
	}
	return strings.ReplaceAll(text, "\r", "\n")
}

func (q *quota) readFile(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if info.Size() > int64(*q) {
		return "", errTooLarge
	}
	return q.read(f, info.Size())
}

// read keeps chunks, so that an endless stream costs no more than the quota. A text
// of the expected size is one chunk, and is never copied.
func (q *quota) read(r io.Reader, expected int64) (string, error) {
	var chunks []string
	buffer := make([]byte, 16<<10)
	for size, total := max(expected+1, 512), int64(0); ; size = min(2*size, 4<<20) {
		var chunk strings.Builder
		chunk.Grow(int(size))
		n, err := io.CopyBuffer(&chunk, io.LimitReader(r, size), buffer)
		chunks, total = append(chunks, chunk.String()), total+n
		switch {
		case quota(total) > *q:
			return "", errTooLarge
		case err != nil:
			return "", err
		case n < size:
			return strings.Join(chunks, ""), nil
		}
	}
}

// decode spends the quota, and turns UTF-16 into UTF-8. All other bytes stay.
func (q *quota) decode(data string) (string, error) {
	if *q -= quota(len(data)); *q < 0 {
		return "", errTooLarge
	}
	var text string
	switch order := utf16Order(data); {
	case order == nil:
		text = data
	case len(data)%2 != 0:
		return "", errors.New("the UTF-16 text is cut short in the middle of a character")
	default:
		text = fromUTF16(data, order)
	}
	if strings.IndexByte(text, 0) >= 0 {
		return "", errors.New("this is binary data and no ruleset; " + wanted)
	}
	if max(strings.Count(text, "\n"), strings.Count(text, "\r")) > maxLines {
		return "", fmt.Errorf("there are more lines than the limit of %d", maxLines)
	}
	return text, nil
}

// utf16Order goes by the byte-order mark, or else by the zero bytes that ASCII
// leaves in every other place. It is nil for other encodings.
func utf16Order(data string) binary.ByteOrder {
	head := []byte(data[:min(len(data), 4096)])
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case bytes.HasPrefix(head, []byte{0xff, 0xfe}):
		return binary.LittleEndian
	case bytes.HasPrefix(head, []byte{0xfe, 0xff}):
		return binary.BigEndian
	case zeros[1] > len(head)/8+8*zeros[0]:
		return binary.LittleEndian
	case zeros[0] > len(head)/8+8*zeros[1]:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(data string, order binary.ByteOrder) string {
	pair := make([]byte, 2)
	unit := func(i int) rune {
		copy(pair, data[i:])
		return rune(order.Uint16(pair))
	}
	var text strings.Builder
	text.Grow(len(data) / 2)
	for i := 0; i < len(data); i += 2 {
		r := unit(i)
		if utf16.IsSurrogate(r) && i+2 < len(data) {
			if whole := utf16.DecodeRune(r, unit(i+2)); whole > 0xffff {
				r, i = whole, i+2
			}
		}
		text.WriteRune(r)
	}
	return strings.TrimPrefix(text.String(), "\ufeff")
}

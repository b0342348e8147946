package apply

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"example.com/mirage-agent/internal/host"
)

const backupVersion = 1

// backup is written before the first commit, and never again.
type backup struct {
	Version int        `json:"version"`
	Time    time.Time  `json:"time"`
	Place   host.Place `json:"place"`
	// Deadline is the uptime at which the apply is rolled back unless it is confirmed,
	// so that setting the clock does not move it. ConfirmBy is the same for people.
	Deadline  time.Duration `json:"deadline,omitempty"`
	ConfirmBy time.Time     `json:"confirm_by,omitzero"`
	Tables    []savedTable  `json:"tables"`

	entry
}

type savedTable struct {
	host.Edit
	// Text is the whole table before the apply. No rule is ever restored from it.
	Text string `json:"text"`
}

// entry is what a backup's file name says. The state is kept there because a
// rename is atomic and needs no room on the disk.
type entry struct {
	dir    string
	number int
	state  state
}

type state string

const (
	// applied does not say that the commits were made: there may have been a crash.
	applied state = "applied"
	// pending awaits confirmation.
	pending state = "pending"
	// undone was rolled back by command or by the apply itself, and expired by the timer.
	undone  state = "undone"
	expired state = "expired"
	// stuck is what the timer could not roll back.
	stuck state = "stuck"
)

func (e *entry) path() string {
	return filepath.Join(e.dir, fmt.Sprintf("backup-%06d.%s.json", e.number, e.state))
}

func (e *entry) become(next state) error {
	from := e.path()
	e.state = next
	if err := os.Rename(from, e.path()); err != nil {
		return err
	}
	return syncDir(e.dir)
}

func (e *entry) discard() error { return os.Remove(e.path()) }

func (e *entry) load() (*backup, error) {
	data, err := os.ReadFile(e.path())
	if err != nil {
		return nil, err
	}
	b, err := decodeBackup(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", e.path(), err)
	}
	b.entry = *e
	return b, nil
}

func decodeBackup(data []byte) (*backup, error) {
	b := &backup{}
	// A field of another type is skipped, so the version is known even then.
	err := json.Unmarshal(data, b)
	switch {
	case b.Version > backupVersion:
		return nil, fmt.Errorf("the backup has format version %d, and this mirage-agent reads only version %d: use the newer one that wrote it", b.Version, backupVersion)
	case err != nil:
		return nil, fmt.Errorf("the backup is damaged: %w", err)
	case b.Version < 1 || len(b.Tables) == 0:
		return nil, fmt.Errorf("the file is no backup of format version %d", backupVersion)
	}
	return b, nil
}

// encode makes sure that JSON loses nothing, as it would of a name that is not UTF-8.
func (b *backup) encode() ([]byte, error) {
	data, err := json.Marshal(b)
	if err != nil {
		return nil, err
	}
	read, err := decodeBackup(data)
	if err != nil {
		return nil, err
	}
	for i, t := range b.Tables {
		for k, c := range t.Old {
			if copied := &read.Tables[i].Old[k]; read.Tables[i].Table != t.Table || copied.Name != c.Name || !copied.Same(&c) {
				return nil, fmt.Errorf("chain %q of %s has a name, or leads to one, that is not UTF-8", c.Name, t.Table)
			}
		}
	}
	return append(data, '\n'), nil
}

func newBackup(place host.Place, view *host.View, edits []host.Edit, within time.Duration) *backup {
	b := &backup{Version: backupVersion, Time: time.Now().Truncate(time.Second), Place: place, entry: entry{state: applied}}
	for _, e := range edits {
		saved := savedTable{Edit: e}
		for _, t := range view.Tables {
			if t.ID() == e.Table {
				saved.Text = t.Text()
			}
		}
		b.Tables = append(b.Tables, saved)
	}
	if within > 0 {
		b.state, b.Deadline, b.ConfirmBy = pending, uptime()+within, time.Now().Add(within).Truncate(time.Second)
	}
	return b
}

func (b *backup) edits() (edits []host.Edit) {
	for _, t := range b.Tables {
		edits = append(edits, t.Edit)
	}
	return edits
}

func (b *backup) String() string {
	return "the apply of " + b.Time.Local().Format(time.DateTime)
}

func (b *backup) whence(here host.Place) string {
	if b.Place.Boot != here.Boot {
		return "before the last reboot"
	}
	return "in another network namespace"
}

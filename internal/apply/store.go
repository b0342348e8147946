package apply

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/internal/host"
)

const (
	keptBackups = 10
	pollEvery   = 20 * time.Millisecond
	// hostLock has a byte for each network namespace, so that applies with different
	// state folders exclude each other too.
	hostLock = "/run/mirage-agent.lock"
)

// store is the folder of backups, locked.
type store struct {
	dir   string
	place host.Place
	locks []*os.File
}

func openStore(ctx context.Context, dir string, patience time.Duration) (*store, error) {
	place, err := host.Here()
	if err != nil {
		return nil, err
	}
	folder, err := openFolder(dir)
	if err != nil {
		return nil, fmt.Errorf("the folder for backups (--state-dir): %w", err)
	}
	st := &store{dir, place, []*os.File{folder}}
	giveUp := time.Now().Add(patience)
	err = acquire(ctx, giveUp, func() error { return unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	// Without this lock, as in a user namespace, the guard on each commit still holds.
	if shared, denied := os.OpenFile(hostLock, os.O_CREATE|os.O_RDWR, 0o600); denied == nil {
		if st.locks = append(st.locks, shared); err == nil {
			err = acquire(ctx, giveUp, func() error {
				return unix.FcntlFlock(shared.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: int64(place.Inode), Len: 1})
			})
		}
	}
	if err != nil {
		st.close()
		return nil, err
	}
	return st, nil
}

// openFolder refuses a folder in which others could plant a backup.
func openFolder(dir string) (*os.File, error) {
	if _, err := os.Stat(dir); err != nil {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		if err := syncDir(filepath.Dir(filepath.Clean(dir))); err != nil {
			return nil, err
		}
	}
	folder, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if err = unix.Fstat(int(folder.Fd()), &stat); err == nil && (stat.Mode&0o022 != 0 || int(stat.Uid) != os.Geteuid()) {
		err = fmt.Errorf("other users can write to %s: use a folder of your own with mode 0700", dir)
	}
	if err != nil {
		folder.Close()
		return nil, err
	}
	return folder, nil
}

func acquire(ctx context.Context, giveUp time.Time, try func() error) error {
	for {
		switch err := try(); {
		case !errors.Is(err, unix.EAGAIN):
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		case time.Now().After(giveUp):
			return errors.New("another apply or rollback is running")
		}
		time.Sleep(pollEvery)
	}
}

func (st *store) close() {
	for _, lock := range st.locks {
		lock.Close()
	}
}

var backupName = regexp.MustCompile(`^backup-([0-9]{6,9})\.([a-z]+)\.json$`)

// entries lists the backups, the newest first.
func (st *store) entries() (entries []entry, err error) {
	files, err := os.ReadDir(st.dir)
	for _, file := range files {
		if match := backupName.FindStringSubmatch(file.Name()); match != nil {
			number, _ := strconv.Atoi(match[1])
			entries = append(entries, entry{st.dir, number, state(match[2])})
		}
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(b.number, a.number) })
	return entries, err
}

// latest is the newest backup of this place, or else of any, or nil.
func (st *store) latest() (newest *backup, err error) {
	entries, err := st.entries()
	for _, e := range entries {
		b, err := e.load()
		if err != nil || b.Place == st.place {
			return b, err
		}
		newest = cmp.Or(newest, b)
	}
	return newest, err
}

func (st *store) refuseIfPending() error {
	entries, err := st.entries()
	for _, e := range entries {
		if e.state != pending {
			continue
		}
		if b, err := e.load(); err != nil {
			return err
		} else if b.Place == st.place {
			return fmt.Errorf("%s awaits confirmation: run mirage-agent confirm or mirage-agent rollback first", b)
		}
	}
	return err
}

// save returns once the backup would survive a power cut. It then deletes the oldest.
func (st *store) save(b *backup) error {
	entries, err := st.entries()
	if err != nil {
		return err
	}
	b.dir, b.number = st.dir, 1
	if len(entries) > 0 {
		b.number = entries[0].number + 1
	}
	data, err := b.encode()
	if err != nil {
		return err
	}
	partial := filepath.Join(st.dir, "backup.partial")
	os.Remove(partial) // left by a crash
	file, err := os.OpenFile(partial, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(partial)
	_, err = file.Write(data)
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(partial, b.path()); err != nil {
		return err
	}
	if err := syncDir(st.dir); err != nil {
		return errors.Join(err, b.discard())
	}
	for _, e := range entries[min(len(entries), keptBackups-1):] {
		if !e.guarded() {
			_ = e.discard() // the next apply tries again
		}
	}
	return nil
}

func syncDir(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

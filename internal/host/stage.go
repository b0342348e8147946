package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Stage has nft load a script into a network namespace that exists for this call
// alone, and copies the tables out of it. nft cannot tie a transaction to a
// generation, so it only translates rules, and never writes to the firewall.
func Stage(ctx context.Context, script string, tables ...TableID) (map[TableID][]Chain, error) {
	nft, err := FindNft()
	if err != nil {
		return nil, err
	}
	script = withIndexes(script)
	staged := map[TableID][]Chain{}
	err = onSpareThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); errors.Is(err, unix.EPERM) {
			return errors.New("new rules are prepared in a scratch network namespace, which needs CAP_SYS_ADMIN; --form pruned does without")
		} else if err != nil {
			return fmt.Errorf("making a scratch network namespace: %w", err)
		}
		if _, err := Run(ctx, script, nft, "-f", "-"); err != nil {
			return fmt.Errorf("preparing the new rules: %w", err)
		}
		for _, id := range tables {
			chains, err := copyChains(ctx, id, func(string) bool { return true })
			if err != nil {
				return fmt.Errorf("preparing the new rules: %s: %w", id, err)
			}
			for _, c := range chains {
				for i := range c.Rules {
					c.Rules[i].Handle = 0
				}
			}
			staged[id] = chains
		}
		return nil
	})
	return staged, err
}

var (
	nftString = regexp.MustCompile(`"[^"]*"`)
	// indexTest finds a test of iif or oif. It takes other strings whole, so as to skip them.
	indexTest = regexp.MustCompile(`"[^"]*"|\b[io]if (?:!= |vmap )?(?:"[^"]*"|\{(?:[^"}]|"[^"]*")*\})`)
)

// withIndexes gives iif and oif the numbers of this namespace's interfaces, which nft
// could not look up in another.
func withIndexes(script string) string {
	indexes := map[string]string{}
	links, _ := net.Interfaces() // nft reports a name that is left
	for _, link := range links {
		indexes[`"`+link.Name+`"`] = strconv.Itoa(link.Index)
	}
	return indexTest.ReplaceAllStringFunc(script, func(test string) string {
		if test[0] == '"' {
			return test
		}
		return nftString.ReplaceAllStringFunc(test, func(name string) string { return cmp.Or(indexes[name], name) })
	})
}

// onSpareThread calls f on a thread that ends with it. That is never the main
// thread, which cannot end and whose namespace /proc/net shows.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			done <- onSpareThread(f)
			return
		}
		done <- f()
	}()
	return <-done
}

// Place identifies one firewall: that of a network namespace, until the next boot.
type Place struct {
	Boot string `json:"boot"`
	// Inode may be given to another namespace later. Cookie is not, but is 0 before
	// Linux 5.14.
	Inode  uint64 `json:"netns_inode"`
	Cookie uint64 `json:"netns_cookie"`
}

// Here is the place of the calling process.
func Here() (Place, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return Place{}, err
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/net", &namespace); err != nil {
		return Place{}, fmt.Errorf("finding the network namespace: %w", err)
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return Place{}, err
	}
	defer unix.Close(fd)
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return Place{strings.TrimSpace(string(boot)), namespace.Ino, cookie}, nil
}

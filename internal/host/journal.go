package host

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// journal follows the commits of other programs, table by table. The generation
// alone would make every ban in any set look like a change to the rules.
type journal struct {
	fd int
	// generation is that of the last commit which the journal has taken in.
	generation uint32
	// ours is set while the next commit to take in is the session's own.
	ours bool

	// clock counts changes. The rest is its reading at the last change to a table,
	// at the last change to the list of tables and chains, and at the last loss of news.
	clock        Moment
	touched      map[TableID]Moment
	layout, lost Moment
}

// Moment orders the changes that a Session has seen.
type Moment int

func openJournal(ctx context.Context) (*journal, error) {
	fd, err := netfilterSocket(1 << (unix.NFNLGRP_NFTABLES - 1))
	if err != nil {
		return nil, err
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, 128<<20)
	j := &journal{fd: fd, touched: map[TableID]Moment{}}
	if j.generation, err = Generation(ctx); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return j, nil
}

func netfilterSocket(groups uint32) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	if err != nil {
		return -1, fmt.Errorf("opening a netfilter socket: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("binding a netfilter socket: %w", err)
	}
	return fd, nil
}

// now takes in every commit that the kernel has made so far.
func (j *journal) now(ctx context.Context) (Moment, error) {
	target, err := Generation(ctx)
	if err != nil {
		return 0, err
	}
	for silent := false; ; {
		lost, err := drain(j.fd, j.note)
		if err != nil {
			return 0, fmt.Errorf("following nftables: %w", err)
		}
		if lost || silent {
			j.clock++
			j.lost, j.layout, j.ours = j.clock, j.clock, false
			j.generation, err = Generation(ctx)
			return j.clock, err
		}
		if int32(target-j.generation) <= 0 {
			return j.clock, nil
		}
		// A commit shows before its news is sent.
		const patience = 2000 // milliseconds
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(j.fd), Events: unix.POLLIN}}, patience)
		silent = ready <= 0 && !errors.Is(err, unix.EINTR)
	}
}

func (j *journal) note(m syscall.NetlinkMessage) {
	const destroyRule, destroySet, destroyElement, destroyObject = 28, 29, 30, 31
	body, message := attributes(m.Data[netfilterHeader:]), m.Header.Type&0xff
	switch message {
	case unix.NFT_MSG_NEWGEN:
		if id := uint32(body.number(unix.NFTA_GEN_ID)); int32(id-j.generation) > 0 {
			j.generation, j.ours = id, false
		}
		return
	case unix.NFT_MSG_NEWSET, unix.NFT_MSG_DELSET, destroySet, unix.NFT_MSG_DELSETELEM, destroyElement,
		unix.NFT_MSG_NEWOBJ, unix.NFT_MSG_DELOBJ, destroyObject:
		return // no plan rests on these
	case unix.NFT_MSG_NEWSETELEM:
		if !leadsToChain(body.get(unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
			return
		}
	}
	if j.ours {
		return
	}
	j.clock++
	j.touched[TableID{Family: families[nftables.TableFamily(m.Data[0])], Name: body.text(nftaTable)}] = j.clock
	switch message {
	case unix.NFT_MSG_NEWRULE, unix.NFT_MSG_DELRULE, destroyRule, unix.NFT_MSG_NEWSETELEM:
	default:
		j.layout = j.clock
	}
}

// leadsToChain reports whether an element of a verdict map gives some chain a caller.
func leadsToChain(elements attributes) bool {
	for _, element := range elements.all() {
		if element.get(unix.NFTA_SET_ELEM_DATA).get(unix.NFTA_DATA_VERDICT).get(unix.NFTA_VERDICT_CHAIN) != nil {
			return true
		}
	}
	return false
}

// changed is as fresh as the last call of now.
func (j *journal) changed(id TableID, since Moment) bool {
	return !id.Legacy && max(j.touched[id], j.lost) > since
}

// steadily calls read until no table or chain comes or goes meanwhile: the kernel
// lists those of all tables together, and a list that shifts skips entries.
func (j *journal) steadily(ctx context.Context, read func() error) error {
	const attempts = 200
	for range attempts {
		start, err := j.now(ctx)
		if err != nil {
			return err
		}
		readErr := read()
		if _, err := j.now(ctx); err != nil {
			return err
		}
		if j.layout <= start {
			return readErr
		}
	}
	return ErrBusy
}

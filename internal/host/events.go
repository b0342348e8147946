package host

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Commit is one transaction of nftables or iptables-nft. Its fields are zero where
// the kernel does not tell them.
type Commit struct {
	Generation uint32
	PID        uint32
	Process    string
}

var errClosed = errors.New("the subscription was closed")

// FollowCommits calls subscribed once it listens, and then seen for each commit. It
// returns when ctx ends or events were lost.
func FollowCommits(ctx context.Context, subscribed func(), seen func(Commit)) error {
	// A monitor that has failed no longer closes its socket, so that is done here.
	ctx, closeSocket := context.WithCancel(ctx)
	defer closeSocket()
	conn, err := nftables.New(nftables.WithSockOptions(func(socket *mdnetlink.Conn) error {
		context.AfterFunc(ctx, func() { socket.Close() })
		return onlyGenerations(socket)
	}))
	if err != nil {
		return err
	}
	commits, err := conn.AddGenerationalMonitor(nftables.NewMonitor())
	if err != nil {
		return fmt.Errorf("subscribing to nftables: %w", err)
	}
	subscribed()
	err = errClosed
	for commit := range commits {
		switch gen, _ := commit.GeneratedBy.Data.(*nftables.GenMsg); {
		case commit.GeneratedBy.Type == nftables.MonitorEventTypeOOB:
			err = commit.GeneratedBy.Error
		case gen == nil:
			seen(Commit{})
		default:
			seen(Commit{Generation: gen.ID, PID: gen.ProcPID, Process: gen.ProcComm})
		}
	}
	return err
}

// onlyGenerations has the kernel drop all but the message that ends a commit, which
// always travels alone. A commit of any size then costs one message and keeps its
// author, and the library never decodes a rule.
func onlyGenerations(conn *mdnetlink.Conn) error {
	const typeOffset = 4
	// The filter reads big-endian what the kernel wrote in its own order.
	newGen := binary.NativeEndian.AppendUint16(nil, unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWGEN)
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: typeOffset, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(binary.BigEndian.Uint16(newGen)), SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: 1 << 16},
	})
	if err != nil {
		return err
	}
	return conn.SetBPF(filter)
}

// FollowLinks calls subscribed once it listens, and then seen when an interface may
// have come, gone or changed its name. It returns when ctx ends or events were lost.
func FollowLinks(ctx context.Context, subscribed, seen func()) error {
	ctx, closeSocket := context.WithCancel(ctx)
	defer closeSocket()
	updates, cause := make(chan netlink.LinkUpdate), errClosed
	options := netlink.LinkSubscribeOptions{ErrorCallback: func(err error) { cause = err }}
	if err := netlink.LinkSubscribeWithOptions(updates, ctx.Done(), options); err != nil {
		return fmt.Errorf("subscribing to links: %w", err)
	}
	subscribed()
	names := map[int32]string{}
	for update := range updates {
		switch name := update.Attrs().Name; {
		case update.Header.Type == unix.RTM_DELLINK:
			delete(names, update.Index)
		case names[update.Index] == name:
			continue
		default:
			names[update.Index] = name
		}
		seen()
	}
	return cause
}

package lab

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

const loopback = "lo"

var tapMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}

// settings make the kernel route any packet and answer every reject.
var settings = [][2]string{
	{"ipv4/ip_forward", "1"},
	{"ipv4/conf/all/rp_filter", "0"},
	{"ipv4/conf/default/rp_filter", "0"},
	{"ipv4/conf/lo/rp_filter", "0"},
	{"ipv4/conf/all/accept_local", "1"},
	{"ipv4/conf/all/route_localnet", "1"},
	{"ipv4/icmp_ratemask", "0"},
	{"ipv6/conf/all/forwarding", "1"},
	{"ipv6/conf/default/accept_dad", "0"},
	{"ipv6/conf/default/addr_gen_mode", "1"},
	{"ipv6/icmp/ratemask", "\n"},
	{"netfilter/nf_conntrack_tcp_be_liberal", "1"},
}

// network is the devices and routes that carry probes. No TAP has a reader, so
// nothing leaves the namespace.
type network struct {
	routing *netlink.Handle
	// index and tap are by interface name. Loopback's "tap" is a packet socket.
	index, tap map[string]int
	raw4, raw6 int
	routes     []netlink.Route
	via        string
}

// AddInterfaces makes the TAP devices that are not there yet. nft's iif and oif,
// and chains on a device, need them before the rules are loaded.
func (l *Lab) AddInterfaces(names ...string) {
	l.t.Helper()
	if err := unix.Access("/dev/net/tun", unix.W_OK); err != nil {
		Unavailable(l.t, "/dev/net/tun: %v", err)
	}
	l.check(l.Do(func() error {
		if l.network == nil {
			l.network = &network{index: map[string]int{}, tap: map[string]int{}}
			l.t.Cleanup(l.network.close)
			if err := l.network.open(); err != nil {
				return err
			}
		}
		for _, name := range names {
			if _, exists := l.network.tap[name]; !exists && name != "" {
				if err := l.network.addTap(name); err != nil {
					return fmt.Errorf("interface %q: %w", name, err)
				}
			}
		}
		return nil
	}))
}

func (n *network) open() (err error) {
	for _, s := range settings {
		if err := os.WriteFile("/proc/sys/net/"+s[0], []byte(s[1]), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if n.routing, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if n.raw4, err = rawSocket(unix.AF_INET); err != nil {
		return err
	}
	if n.raw6, err = rawSocket(unix.AF_INET6); err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	if err := n.bringUp(loopback, fd); err != nil {
		return err
	}
	return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: n.index[loopback]})
}

func rawSocket(family int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return 0, err
	}
	return fd, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, probePriority)
}

func (n *network) addTap(name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	n.tap[name] = fd
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	// Closing many TAPs is slow; persistent ones go all at once with the namespace.
	if err := unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1); err != nil {
		return err
	}
	return n.bringUp(name, fd)
}

// bringUp gives the device the addresses that masquerade, redirect and reject
// need. They depend on its name alone, so that two labs agree.
func (n *network) bringUp(name string, fd int) error {
	n.tap[name] = fd
	link, err := n.routing.LinkByName(name)
	if err != nil {
		return err
	}
	n.index[name] = link.Attrs().Index
	if name != loopback {
		if err := errors.Join(n.routing.LinkSetHardwareAddr(link, tapMAC), n.routing.LinkSetUp(link)); err != nil {
			return err
		}
	}
	hash := crc32.ChecksumIEEE([]byte(name))
	for _, ip := range []net.IP{
		net.IPv4(198, 18, byte(hash>>8), byte(hash)).To4(),
		be.AppendUint32(netip.MustParseAddr("2001:2::").AsSlice()[:12], hash),
	} {
		if err := n.routing.AddrAdd(link, &netlink.Addr{IPNet: netlink.NewIPNet(ip), Flags: unix.IFA_F_NODAD}); err != nil {
			return err
		}
	}
	return nil
}

// route sends every address out by one device. By loopback, every address is the
// host's own.
func (n *network) route(via string) error {
	if via == n.via {
		return nil
	}
	for _, r := range n.routes {
		if err := n.routing.RouteDel(&r); err != nil {
			return err
		}
	}
	n.routes, n.via = nil, via
	for _, size := range []int{net.IPv4len, net.IPv6len} {
		r := netlink.Route{LinkIndex: n.index[via], Dst: &net.IPNet{IP: make(net.IP, size), Mask: make(net.IPMask, size)}}
		if via == loopback {
			r.Table, r.Type, r.Scope = unix.RT_TABLE_LOCAL, unix.RTN_LOCAL, netlink.SCOPE_HOST
		}
		if err := n.routing.RouteAdd(&r); err != nil {
			return err
		}
		n.routes = append(n.routes, r)
	}
	return nil
}

// send returns once the kernel is done with the probe: it runs the whole receive
// or output path inside the system call.
func (n *network) send(p Probe, id uint16) error {
	via := p.Out
	if p.Hook == ruleset.Input {
		via = loopback
	}
	if err := n.route(via); err != nil {
		return fmt.Errorf("routing by %q: %w", via, err)
	}
	if p.Hook != ruleset.Output {
		return n.receive(p, id)
	}
	// The socket address picks only the route, so the packet's may be any.
	var err error
	if p.Src.Is4() {
		err = unix.Sendto(n.raw4, p.packet(id), 0, &unix.SockaddrInet4{Addr: usualDst4.As4()})
	} else {
		err = unix.Sendto(n.raw6, p.packet(id), 0, &unix.SockaddrInet6{Addr: usualDst6.As16()})
	}
	// These tell of a drop, or of a NAT to an address with no route.
	for _, dropped := range []error{unix.EPERM, unix.EINVAL, unix.ENETUNREACH} {
		if errors.Is(err, dropped) {
			return nil
		}
	}
	return err
}

// receive routes the probe's source back the way it came, for reverse path filters.
func (n *network) receive(p Probe, id uint16) error {
	if p.In == loopback {
		_, err := unix.Write(n.tap[loopback], p.frame(make(net.HardwareAddr, len(tapMAC)), id))
		return err
	}
	back := &netlink.Route{LinkIndex: n.index[p.In], Dst: netlink.NewIPNet(p.Src.AsSlice()), Table: unix.RT_TABLE_LOCAL, Priority: 1}
	routed := p.Src != p.Dst && p.Src.IsGlobalUnicast() && !p.Src.Is4In6()
	if routed {
		if err := n.routing.RouteAdd(back); err != nil {
			return err
		}
	}
	_, err := unix.Write(n.tap[p.In], p.frame(tapMAC, id))
	if routed {
		err = errors.Join(err, n.routing.RouteDel(back))
	}
	return err
}

func (n *network) close() {
	if n.routing != nil {
		n.routing.Close()
	}
	for _, fd := range n.tap {
		_ = unix.Close(fd)
	}
	for _, fd := range []int{n.raw4, n.raw6} {
		if fd != 0 {
			_ = unix.Close(fd)
		}
	}
}

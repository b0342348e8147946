package host

import (
	"encoding/binary"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// noteIpsets records the ipsets that an iptables extension uses. Once the rule is
// gone, its sets can be destroyed and their numbers given to others.
func (r *Rule) noteIpsets(extension string, info []byte) {
	const size, none = 4, 0xffff // of struct xt_set_info, which starts with the number
	// The target has a set to add to and one to delete from, and perhaps a map.
	for i := range min(map[string]int{"set": 1, "SET": 3}[extension], len(info)/size) {
		index := binary.NativeEndian.Uint16(info[i*size:])
		if index == none {
			continue
		}
		if name := ipsetName(index); name != "" {
			if r.Ipsets == nil {
				r.Ipsets = map[uint16]string{}
			}
			r.Ipsets[index] = name
		}
	}
}

func (r *Rule) checkIpsets() error {
	for index, name := range r.Ipsets {
		if ipsetName(index) != name {
			return fmt.Errorf("a rule to put back uses the ipset %s, which has since been destroyed or renamed", name)
		}
	}
	return nil
}

// ipsetName is empty if no set has that number.
func ipsetName(index uint16) string {
	const getByIndex, attrProtocol, attrName, attrIndex, protocol = 15, 1, 2, 11, 7
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return ""
	}
	defer conn.Close()
	replies, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_IPSET<<8 | getByIndex, Flags: netlink.Request},
		Data: make(attributes, netfilterHeader).with(attrProtocol, []byte{protocol}).
			with(attrIndex|unix.NLA_F_NET_BYTEORDER, binary.BigEndian.AppendUint16(nil, index)),
	})
	if err != nil || len(replies) == 0 {
		return ""
	}
	return attributes(replies[0].Data[netfilterHeader:]).text(attrName)
}

package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// batch is one nftables transaction, which the kernel makes wholly or not at all.
type batch struct {
	messages []byte
	// subjects says what each message is about, by its sequence number less one.
	subjects []string
	subject  string
	table    TableID
	lastID   uint32
}

func newBatch(edits []Edit) *batch {
	b := &batch{}
	edits = slices.DeleteFunc(slices.Clone(edits), func(e Edit) bool { return e.Table.Legacy })
	// The kernel switches all rules at once, and then sets policies in the batch's order.
	for _, e := range edits {
		b.table = e.Table
		before := ByName(e.Old)
		for _, c := range e.New {
			if old := before[c.Name]; old != nil && old.Policy != c.Policy {
				b.add(unix.NFT_MSG_NEWCHAIN, 0, withPolicy(b.about(c), c))
			}
		}
	}
	for _, e := range edits {
		b.edit(e)
	}
	return b
}

// about makes c the subject of the next messages, and returns its name as an attribute.
func (b *batch) about(c Chain) attributes {
	b.subject = fmt.Sprintf("chain %s of %s", c.Name, b.table)
	return attributes{}.withText(unix.NFTA_CHAIN_NAME, c.Name)
}

func withPolicy(a attributes, c Chain) attributes {
	if c.Policy == "" {
		return a
	}
	return a.with32(unix.NFTA_CHAIN_POLICY, uint32(slices.Index(policies, c.Policy)))
}

func frame(kind, flags uint16, sequence int, body []byte) []byte {
	m := binary.NativeEndian.AppendUint32(nil, uint32(unix.NLMSG_HDRLEN+len(body)))
	m = binary.NativeEndian.AppendUint16(m, kind)
	m = binary.NativeEndian.AppendUint16(m, flags|unix.NLM_F_REQUEST)
	m = binary.NativeEndian.AppendUint32(m, uint32(sequence))
	return append(binary.NativeEndian.AppendUint32(m, 0), body...)
}

func (b *batch) add(message, flags uint16, rest attributes) {
	b.subjects = append(b.subjects, b.subject)
	b.messages = append(b.messages, frame(unix.NFNL_SUBSYS_NFTABLES<<8|message, flags, len(b.subjects), request(b.table, rest))...)
}

const createAnew = unix.NLM_F_CREATE | unix.NLM_F_EXCL

// edit adds chains before the rules that lead to them, and deletes them after.
func (b *batch) edit(e Edit) {
	b.table, b.subject = e.Table, e.Table.String()
	if e.Deletes {
		b.add(unix.NFT_MSG_DELTABLE, 0, nil)
		return
	}
	if e.Creates {
		b.add(unix.NFT_MSG_NEWTABLE, createAnew, nil)
	}
	before, after := ByName(e.Old), ByName(e.New)
	for _, c := range e.New {
		if before[c.Name] == nil {
			b.add(unix.NFT_MSG_NEWCHAIN, createAnew, append(withPolicy(b.about(c), c), c.Attributes...))
		}
	}
	for _, c := range e.Old {
		b.about(c)
		b.deleteRules(c, after[c.Name])
	}
	for _, c := range e.New {
		b.about(c)
		b.addRules(attributes{}.withText(unix.NFTA_RULE_CHAIN, c.Name), c.Rules)
	}
	for _, c := range e.Old {
		if after[c.Name] == nil {
			b.add(unix.NFT_MSG_DELCHAIN, 0, b.about(c))
		}
	}
}

func (b *batch) deleteRules(old Chain, after *Chain) {
	kept := map[uint64]bool{}
	if after != nil {
		for _, r := range after.Rules {
			kept[r.Handle] = true
		}
	}
	for _, r := range old.Rules {
		if !kept[r.Handle] {
			b.add(unix.NFT_MSG_DELRULE, 0, attributes{}.withText(unix.NFTA_RULE_CHAIN, old.Name).with64(unix.NFTA_RULE_HANDLE, r.Handle))
		}
	}
}

// addRules puts each new rule above the next one that is kept, or else at the end.
func (b *batch) addRules(chain attributes, rules []Rule) {
	for len(rules) > 0 {
		kept := slices.IndexFunc(rules, func(r Rule) bool { return r.Handle != 0 })
		if kept < 0 {
			b.appendRules(chain, rules)
			return
		}
		for _, r := range rules[:kept] {
			b.add(unix.NFT_MSG_NEWRULE, unix.NLM_F_CREATE, append(b.rule(r), chain...).with64(unix.NFTA_RULE_POSITION, rules[kept].Handle))
		}
		rules = rules[kept+1:]
	}
}

func (b *batch) appendRules(chain attributes, rules []Rule) {
	for _, r := range rules {
		b.add(unix.NFT_MSG_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_APPEND, append(b.rule(r), chain...))
	}
}

// rule adds what the rule needs, and returns its attributes.
func (b *batch) rule(r Rule) attributes {
	var list attributes
	for _, p := range r.Parts {
		data := attributes(slices.Clone(p.Data))
		if ref := setReferences[p.Name]; p.Set != nil {
			data = data.withText(ref.name, p.Set.Name).with32(ref.id, b.set(p.Set))
		}
		if p.Chain != nil {
			verdict := data.with32(nftaVerdictChainID, b.inlineChain(p.Chain))
			data = attributes{}.with32(unix.NFTA_IMMEDIATE_DREG, unix.NFT_REG_VERDICT).
				withNested(unix.NFTA_IMMEDIATE_DATA, attributes{}.withNested(unix.NFTA_DATA_VERDICT, verdict))
		}
		list = list.withNested(unix.NFTA_LIST_ELEM, attributes{}.withText(unix.NFTA_EXPR_NAME, p.Name).withNested(unix.NFTA_EXPR_DATA, data))
	}
	rule := attributes{}.withNested(unix.NFTA_RULE_EXPRESSIONS, list)
	if compat := r.protocol(); compat != nil {
		rule = rule.withNested(unix.NFTA_RULE_COMPAT, compat)
	}
	if len(r.UserData) > 0 {
		rule = rule.with(unix.NFTA_RULE_USERDATA, r.UserData)
	}
	return rule
}

// protocol is the rule's -p. iptables' extensions check it when they are loaded, and
// the kernel does not list it.
func (r *Rule) protocol() attributes {
	if !slices.ContainsFunc(r.Parts, func(p Part) bool { return p.Name == "match" || p.Name == "target" }) {
		return nil
	}
	const ipv4Protocol = 9
	for i, p := range r.Parts[:len(r.Parts)-1] {
		load, test := attributes(p.Data), attributes(r.Parts[i+1].Data)
		loads := p.Name == "meta" && load.number(unix.NFTA_META_KEY) == unix.NFT_META_L4PROTO ||
			p.Name == "payload" && load.number(unix.NFTA_PAYLOAD_BASE) == unix.NFT_PAYLOAD_NETWORK_HEADER &&
				load.number(unix.NFTA_PAYLOAD_OFFSET) == ipv4Protocol
		if value := test.value(unix.NFTA_CMP_DATA); loads && r.Parts[i+1].Name == "cmp" && len(value) == 1 {
			var flags uint32
			if test.number(unix.NFTA_CMP_OP) == unix.NFT_CMP_NEQ {
				flags = unix.NFT_RULE_COMPAT_F_INV
			}
			return attributes{}.with32(unix.NFTA_RULE_COMPAT_PROTO, uint32(value[0])).with32(unix.NFTA_RULE_COMPAT_FLAGS, flags)
		}
	}
	return nil
}

func (b *batch) set(set *Set) uint32 {
	b.lastID++
	b.add(unix.NFT_MSG_NEWSET, createAnew, append(attributes{}.withText(unix.NFTA_SET_NAME, set.Name).with32(unix.NFTA_SET_ID, b.lastID), set.Attributes...))
	const perMessage = 64 // the length of an attribute has 16 bits
	for elements := range slices.Chunk(set.Elements, perMessage) {
		var list attributes
		for _, element := range elements {
			list = list.withNested(unix.NFTA_LIST_ELEM, element)
		}
		b.add(unix.NFT_MSG_NEWSETELEM, unix.NLM_F_CREATE, attributes{}.withText(unix.NFTA_SET_ELEM_LIST_SET, set.Name).
			with32(unix.NFTA_SET_ELEM_LIST_SET_ID, b.lastID).withNested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, list))
	}
	return b.lastID
}

func (b *batch) inlineChain(c *Chain) uint32 {
	b.lastID++
	id := b.lastID
	b.add(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, append(attributes{}.with32(nftaChainID, id), c.Attributes...))
	b.appendRules(attributes{}.with32(nftaRuleChainID, id), c.Rules)
	return id
}

// send gives the batch to the kernel, which refuses it with ERESTART unless the
// generation is still the given one. Without commit it is only checked.
//
// No message asks to be acknowledged, so whatever comes back is a refusal, and no
// number of messages can overflow the socket after a commit.
func (b *batch) send(fd int, generation uint32, commit bool) error {
	header := binary.BigEndian.AppendUint16([]byte{unix.NFPROTO_UNSPEC, 0}, unix.NFNL_SUBSYS_NFTABLES)
	data := append(frame(unix.NFNL_MSG_BATCH_BEGIN, 0, 0, attributes(header).with32(unix.NFNL_BATCH_GENID, generation)), b.messages...)
	if commit {
		data = append(data, frame(unix.NFNL_MSG_BATCH_END, 0, 0, header)...)
	}
	growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, len(data))
	if err := unix.Sendto(fd, data, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); errors.Is(err, unix.EMSGSIZE) {
		return fmt.Errorf("a transaction of %d bytes does not fit the socket: raise net.core.wmem_max, or change fewer chains at a time", len(data))
	} else if err != nil {
		return err
	}
	var refusal error
	lost, err := drain(fd, func(m syscall.NetlinkMessage) {
		if m.Header.Type != unix.NLMSG_ERROR || refusal != nil {
			return
		}
		if code := -int32(binary.NativeEndian.Uint32(m.Data)); code != 0 {
			subject := "the transaction"
			if at := int(m.Header.Seq); 0 < at && at <= len(b.subjects) {
				subject = "the change to " + b.subjects[at-1]
			}
			refusal = fmt.Errorf("the kernel refused %s: %w", subject, syscall.Errno(code))
		}
	})
	if refusal == nil && lost {
		refusal = errors.New("the kernel refused the transaction")
	}
	return errors.Join(refusal, err)
}

// growBuffer does its best: in a user namespace, the limits of the host hold.
func growBuffer(fd, forced, limited, size int) {
	const least = 1 << 16
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, max(size, least)) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, max(size, least))
	}
}

// drain handles the messages that wait on a socket, and tells whether any were lost.
func drain(fd int, handle func(syscall.NetlinkMessage)) (lost bool, err error) {
	buffer := make([]byte, 1<<16)
	for {
		n, _, err := unix.Recvfrom(fd, buffer, unix.MSG_DONTWAIT)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return lost, nil
		case errors.Is(err, unix.ENOBUFS):
			lost = true
			continue
		case err != nil:
			return lost, err
		}
		messages, err := syscall.ParseNetlinkMessage(buffer[:n])
		lost = lost || err != nil
		for _, m := range messages {
			handle(m)
		}
	}
}

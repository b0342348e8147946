package host

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrNoTable says that a table does not exist.
var ErrNoTable = errors.New("the table does not exist")

// setReferences gives, for each expression that can use a set, the attributes that
// hold the set's name and, for a set of the same transaction, its number.
var setReferences = map[string]struct{ name, id uint16 }{
	"lookup": {unix.NFTA_LOOKUP_SET, unix.NFTA_LOOKUP_SET_ID},
	"dynset": {unix.NFTA_DYNSET_SET_NAME, unix.NFTA_DYNSET_SET_ID},
	"objref": {unix.NFTA_OBJREF_SET_NAME, unix.NFTA_OBJREF_SET_ID},
}

// refusedZeros is the attributes that the kernel lists as zero but does not always
// take back.
var refusedZeros = map[string]uint16{"dynset": unix.NFTA_DYNSET_TIMEOUT, "exthdr": unix.NFTA_EXTHDR_FLAGS, "osf": nftaOsfFlags}

// copier copies the chains of one nftables table out of the kernel.
type copier struct {
	conn *netlink.Conn
	id   TableID
	// rules is by chain. The other maps hold only what is anonymous.
	rules        map[string][]attributes
	chains, sets map[string]attributes
}

// copyChains copies the wanted chains, in the kernel's order. It is sound only if
// neither the table nor the list of all chains changes meanwhile.
func copyChains(ctx context.Context, id TableID, wanted func(chain string) bool) ([]Chain, error) {
	conn, hangUp, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	defer hangUp()
	lists := map[netlink.HeaderType][]attributes{}
	for _, message := range []netlink.HeaderType{unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETSET, unix.NFT_MSG_GETRULE} {
		if lists[message], err = dump(conn, message, id, nil); err != nil {
			return nil, err
		}
		if len(lists[unix.NFT_MSG_GETTABLE]) == 0 {
			return nil, ErrNoTable
		}
	}
	c := copier{conn, id, map[string][]attributes{}, map[string]attributes{}, map[string]attributes{}}
	for _, rule := range lists[unix.NFT_MSG_GETRULE] {
		chain := rule.text(unix.NFTA_RULE_CHAIN)
		c.rules[chain] = append(c.rules[chain], rule)
	}
	for _, set := range lists[unix.NFT_MSG_GETSET] {
		if set.number(unix.NFTA_SET_FLAGS)&unix.NFT_SET_ANONYMOUS != 0 {
			c.sets[set.text(unix.NFTA_SET_NAME)] = set
		}
	}
	for _, chain := range lists[unix.NFT_MSG_GETCHAIN] {
		if chain.number(nftaChainFlags)&nftChainBinding != 0 {
			c.chains[chain.text(unix.NFTA_CHAIN_NAME)] = chain
		}
	}
	var chains []Chain
	for _, listed := range lists[unix.NFT_MSG_GETCHAIN] {
		if name := listed.text(unix.NFTA_CHAIN_NAME); c.chains[name] == nil && wanted(name) {
			chain, err := c.chain(listed)
			if err != nil {
				return nil, fmt.Errorf("chain %s: %w", name, err)
			}
			chains = append(chains, *chain)
		}
	}
	return chains, nil
}

func (c *copier) chain(listed attributes) (*Chain, error) {
	chain := &Chain{
		Name:       listed.text(unix.NFTA_CHAIN_NAME),
		Attributes: listed.only(unix.NFTA_CHAIN_HOOK, unix.NFTA_CHAIN_TYPE, nftaChainFlags, nftaChainUserData),
	}
	if listed.get(unix.NFTA_CHAIN_HOOK) != nil {
		chain.Policy = policies[listed.number(unix.NFTA_CHAIN_POLICY)&1]
	}
	for _, r := range c.rules[chain.Name] {
		rule := Rule{Handle: r.number(unix.NFTA_RULE_HANDLE), UserData: r.get(unix.NFTA_RULE_USERDATA)}
		for _, e := range r.get(unix.NFTA_RULE_EXPRESSIONS).all() {
			part, err := c.part(expression{e.text(unix.NFTA_EXPR_NAME), e.get(unix.NFTA_EXPR_DATA)})
			if err != nil {
				return nil, err
			}
			if data := attributes(part.Data); part.Name == "match" || part.Name == "target" {
				rule.noteIpsets(data.text(unix.NFTA_MATCH_NAME), data.get(unix.NFTA_MATCH_INFO))
			}
			rule.Parts = append(rule.Parts, part)
		}
		chain.Rules = append(chain.Rules, rule)
	}
	return chain, nil
}

// policies is indexed by NF_DROP and NF_ACCEPT.
var policies = []string{"drop", "accept"}

// loadable is the expression's data as the kernel takes it, which is not always as it lists it.
func (e expression) loadable() attributes {
	data := e.data
	if kind, ok := refusedZeros[e.name]; ok && data.number(kind) == 0 {
		data = data.without(kind)
	}
	switch {
	case e.name == "quota": // less the flag that says it is used up
		flags := data.number(unix.NFTA_QUOTA_FLAGS) & unix.NFT_QUOTA_F_INV
		return data.without(unix.NFTA_QUOTA_FLAGS).with32(unix.NFTA_QUOTA_FLAGS, uint32(flags))
	case e.name == "dynset" && data.get(nftaDynsetExpressions) != nil: // with the flag that announces them
		flags := data.number(unix.NFTA_DYNSET_FLAGS) | nftDynsetExpressions
		return data.without(unix.NFTA_DYNSET_FLAGS).with32(unix.NFTA_DYNSET_FLAGS, uint32(flags))
	case e.name == "exthdr" && data.only(unix.NFTA_EXTHDR_DREG, nftaExthdrSourceRegister) == nil: // it removes a whole option
		return data.without(unix.NFTA_EXTHDR_OFFSET, unix.NFTA_EXTHDR_LEN)
	}
	return data
}

// part leaves out the names of anonymous objects, which differ from load to load.
func (c *copier) part(e expression) (part Part, err error) {
	part = Part{Name: e.name, Data: e.loadable()}
	if _, target, _ := e.verdict(); c.chains[target] != nil {
		part.Chain, err = c.chain(c.chains[target])
	}
	if part.Chain != nil {
		part.Data = e.data.get(unix.NFTA_IMMEDIATE_DATA).get(unix.NFTA_DATA_VERDICT).only(unix.NFTA_VERDICT_CODE)
	}
	if ref, ok := setReferences[e.name]; ok && c.sets[e.data.text(ref.name)] != nil {
		part.Data = attributes(part.Data).without(ref.name)
		part.Set, err = c.set(c.sets[e.data.text(ref.name)])
	}
	return part, err
}

func (c *copier) set(listed attributes) (*Set, error) {
	name := listed.text(unix.NFTA_SET_NAME)
	set := &Set{
		Name:       name,
		Attributes: listed.without(nftaTable, unix.NFTA_SET_NAME, nftaSetHandle, nftaSetType, nftaSetCount),
	}
	if strings.HasPrefix(name, "__") {
		set.Name = strings.TrimRight(name, "0123456789") + "%d"
	}
	if listed.number(unix.NFTA_SET_FLAGS)&unix.NFT_SET_EVAL != 0 {
		return set, nil // a meter, which packets fill
	}
	pages, err := dump(c.conn, unix.NFT_MSG_GETSETELEM, c.id, attributes{}.withText(unix.NFTA_SET_ELEM_LIST_SET, name))
	for _, page := range pages {
		for _, element := range page.get(unix.NFTA_SET_ELEM_LIST_ELEMENTS).all() {
			set.Elements = append(set.Elements, element)
		}
	}
	// Concatenated intervals list as they were added. They may overlap, and then the first wins.
	if flags := listed.number(unix.NFTA_SET_FLAGS); flags&nftSetConcat != 0 && flags&unix.NFT_SET_INTERVAL != 0 {
		return set, err
	}
	// Hashes list in any order, and intervals must be added from the lowest up, the
	// end of one before the start of the next.
	slices.SortFunc(set.Elements, func(x, y []byte) int {
		a, b := attributes(x), attributes(y)
		return cmp.Or(
			bytes.Compare(a.value(unix.NFTA_SET_ELEM_KEY), b.value(unix.NFTA_SET_ELEM_KEY)),
			cmp.Compare(b.number(unix.NFTA_SET_ELEM_FLAGS), a.number(unix.NFTA_SET_ELEM_FLAGS)))
	})
	return set, err
}

package firewall

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// From linux/netfilter.h and linux/netfilter/nf_tables.h.
const (
	nftMessageBase = unix.NFNL_SUBSYS_NFTABLES << 8
	nftHeaderSize  = 4 // struct nfgenmsg, which starts with the family

	nftHookDevices  = 4 // NFTA_HOOK_DEVS
	nftDeviceName   = 1 // NFTA_DEVICE_NAME
	nftDevicePrefix = 2 // NFTA_DEVICE_PREFIX

	hookIngress = 5 // NF_INET_INGRESS
	verdictDrop = 0 // NF_DROP
)

// nftFamilies names the families whose chains can see a bridged IP frame.
var nftFamilies = map[byte]string{
	unix.NFPROTO_BRIDGE: "bridge",
	unix.NFPROTO_NETDEV: "netdev",
	unix.NFPROTO_INET:   "inet",
	unix.NFPROTO_IPV4:   "ip",
	unix.NFPROTO_IPV6:   "ip6",
}

func dumpNftables(kind int, family byte, attrs ...nl.NetlinkRequestData) ([][]byte, error) {
	header := make(nlmsg.Header, nftHeaderSize)
	header[0] = family

	parts := append([]nl.NetlinkRequestData{header}, attrs...)
	return nlmsg.Request(unix.NETLINK_NETFILTER, nftMessageBase|kind, unix.NLM_F_DUMP, parts...)
}

// readNftables looks at every base chain. Rules that cannot be read count as seeing every frame.
func readNftables() (chains Chains) {
	messages, err := dumpNftables(unix.NFT_MSG_GETCHAIN, unix.NFPROTO_UNSPEC)
	absent := errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
	if err != nil && !absent {
		return Chains{{Name: fmt.Sprintf("nftables, whose rules cannot be read (%v)", err), families: bothFamilies}}
	}

	for _, message := range messages {
		family := message[0]
		attributes := nlmsg.Parse(message[nftHeaderSize:])
		if attributes.Has(unix.NFTA_CHAIN_HOOK) && nftFamilies[family] != "" && hasEffect(family, attributes) {
			chains = append(chains, chainOf(family, attributes))
		}
	}
	return chains
}

// hasEffect reports whether a chain drops by default, or may have a rule.
func hasEffect(family byte, chain nlmsg.Attributes) bool {
	if chain.BigEndian(unix.NFTA_CHAIN_POLICY) == verdictDrop {
		return true
	}

	rules, err := dumpNftables(unix.NFT_MSG_GETRULE, family,
		nl.NewRtAttr(unix.NFTA_RULE_TABLE, chain.Bytes(unix.NFTA_CHAIN_TABLE)),
		nl.NewRtAttr(unix.NFTA_RULE_CHAIN, chain.Bytes(unix.NFTA_CHAIN_NAME)))
	return err != nil || len(rules) > 0
}

// chainOf describes a base chain by the frames that its hook sees.
func chainOf(family byte, attributes nlmsg.Attributes) Chain {
	table := nftFamilies[family] + " " + attributes.Text(unix.NFTA_CHAIN_TABLE)
	hook := attributes.Nested(unix.NFTA_CHAIN_HOOK)
	number := hook.BigEndian(unix.NFTA_HOOK_HOOKNUM)

	c := Chain{
		Name:     fmt.Sprintf("the nftables chain `%s %s`", table, attributes.Text(unix.NFTA_CHAIN_NAME)),
		families: [2]bool{family != unix.NFPROTO_IPV6, family != unix.NFPROTO_IPV4},
		isNAT:    attributes.Text(unix.NFTA_CHAIN_TYPE) == "nat",
		forwards: number == unix.NF_INET_FORWARD,
	}

	switch {
	case family == unix.NFPROTO_BRIDGE:

	case family == unix.NFPROTO_NETDEV, number == hookIngress: // a frame that tc redirects skips the egress hook too
		c.devices = devicesOf(hook)
		if len(c.devices) == 0 {
			return Chain{}
		}

	case number == unix.NF_INET_LOCAL_IN, number == unix.NF_INET_LOCAL_OUT:
		return Chain{} // no way of switching bypasses these hooks

	default:
		c.isIP = true
	}
	return c
}

func devicesOf(hook nlmsg.Attributes) (patterns []string) {
	devices := hook.Nested(nftHookDevices)
	for _, device := range append(devices[nftDeviceName], hook[unix.NFTA_HOOK_DEV]...) {
		patterns = append(patterns, unix.ByteSliceToString(device))
	}
	for _, prefix := range devices[nftDevicePrefix] {
		patterns = append(patterns, unix.ByteSliceToString(prefix)+"*")
	}
	return patterns
}

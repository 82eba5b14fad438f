package firewall

import (
	"cmp"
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
func readNftables() Rules {
	rules := Rules{Devices: map[string]string{}}

	chains, err := dumpNftables(unix.NFT_MSG_GETCHAIN, unix.NFPROTO_UNSPEC)
	absent := errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
	if err != nil && !absent {
		rules.Bridge = fmt.Sprintf("nftables, whose rules cannot be read (%v)", err)
	}

	for _, message := range chains {
		family := message[0]
		chain := nlmsg.Parse(message[nftHeaderSize:])
		if chain.Has(unix.NFTA_CHAIN_HOOK) && nftFamilies[family] != "" && hasEffect(family, chain) {
			rules.addChain(family, chain)
		}
	}
	return rules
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

// addChain files a base chain under the frames that its hook sees.
func (r *Rules) addChain(family byte, chain nlmsg.Attributes) {
	table := nftFamilies[family] + " " + chain.Text(unix.NFTA_CHAIN_TABLE)
	name := fmt.Sprintf("the nftables chain `%s %s`", table, chain.Text(unix.NFTA_CHAIN_NAME))
	hook := chain.Nested(unix.NFTA_CHAIN_HOOK)

	switch number := hook.BigEndian(unix.NFTA_HOOK_HOOKNUM); {
	case family == unix.NFPROTO_BRIDGE:
		r.Bridge = cmp.Or(r.Bridge, name)

	case family == unix.NFPROTO_NETDEV, number == hookIngress: // a frame that tc redirects skips the egress hook too
		devices := hook.Nested(nftHookDevices)
		for _, device := range append(devices[nftDeviceName], hook[unix.NFTA_HOOK_DEV]...) {
			r.Devices[unix.ByteSliceToString(device)] = name
		}
		for _, prefix := range devices[nftDevicePrefix] {
			r.Devices[unix.ByteSliceToString(prefix)+"*"] = name
		}

	case number == unix.NF_INET_LOCAL_IN, number == unix.NF_INET_LOCAL_OUT:
		// No way of switching bypasses these hooks.

	default:
		if family != unix.NFPROTO_IPV6 {
			r.IP[ipv4] = cmp.Or(r.IP[ipv4], name)
		}
		if family != unix.NFPROTO_IPV4 {
			r.IP[ipv6] = cmp.Or(r.IP[ipv6], name)
		}
	}
}

package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// firewallEvery is how often to look for what is not announced: legacy tables, and br_netfilter's sysctls.
const firewallEvery = 400 * time.Millisecond

// Firewall names rules that may see bridged frames, in words. It has the first that is found of each sort.
type Firewall struct {
	Bridge string
	// Devices has those that see an interface's frames as they arrive or leave, by a pattern for its name.
	Devices map[string]string
	// IP has those for IPv4 and IPv6. They see a bridge's frames only under CallsIP, or the bridge's own setting.
	IP      [2]string
	CallsIP [2]bool
}

// FollowFirewall has Firewall kept up to date, and Changed deliver when it changes.
func (w *Watcher) FollowFirewall() {
	changed := make(chan struct{}, 1)
	followed := w.followNftables(changed)
	tables := readNftables()
	w.firewall.Store(new(tables.withLegacy()))
	w.workers.Go(func() {
		polls := time.Tick(firewallEvery)
		for {
			stale := !followed
			select {
			case <-w.quit:
				return
			case <-changed:
				stale = true
			case <-polls:
			}
			if stale {
				tables = readNftables()
			}
			if now := tables.withLegacy(); !reflect.DeepEqual(now, w.Firewall()) {
				w.firewall.Store(&now)
				w.Wake()
			}
		}
	})
}

// Firewall returns the rules. Any goroutine may call it.
func (w *Watcher) Firewall() Firewall { return *cmp.Or(w.firewall.Load(), &Firewall{}) }

// followNftables reports whether it can.
func (w *Watcher) followNftables(changed chan<- struct{}) bool {
	conn, err := rawnetlink.Dial(unix.NETLINK_NETFILTER, &rawnetlink.Config{Groups: 1 << (unix.NFNLGRP_NFTABLES - 1)})
	if err != nil {
		return false
	}
	w.listen(conn, func([]rawnetlink.Message, bool) {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	return true
}

// withLegacy adds what nftables does not tell. The older tables are taken to have rules once they are in use.
func (f Firewall) withLegacy() Firewall {
	for _, table := range []string{"filter", "nat", "broute"} {
		if _, err := os.Stat("/sys/module/ebtable_" + table); err == nil {
			f.Bridge = cmp.Or(f.Bridge, "the "+table+" table of ebtables-legacy")
		}
	}
	for family, tool := range []string{"ip", "ip6"} {
		names, err := os.ReadFile("/proc/net/" + tool + "_tables_names")
		if len(names) > 0 || err != nil && !errors.Is(err, os.ErrNotExist) {
			f.IP[family] = cmp.Or(f.IP[family], "a table of "+tool+"tables-legacy")
		}
		calls, err := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + tool + "tables")
		f.CallsIP[family] = !errors.Is(err, os.ErrNotExist) && strings.TrimSpace(string(calls)) != "0"
	}
	return f
}

// From linux/netfilter.
const (
	nftHeaderSize  = 4
	nftHookDevices = 4
	nftDeviceName  = 1
	nftDeviceStart = 2
	hookIngress    = 5 // NF_INET_INGRESS
	verdictDrop    = 0
)

var nftFamilies = map[byte]string{
	unix.NFPROTO_BRIDGE: "bridge", unix.NFPROTO_NETDEV: "netdev",
	unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6",
}

func askNftables(kind int, family byte, attrs ...nl.NetlinkRequestData) ([][]byte, error) {
	parts := append([]nl.NetlinkRequestData{header{family, 0, 0, 0}}, attrs...)
	return ask(unix.NETLINK_NETFILTER, unix.NFNL_SUBSYS_NFTABLES<<8|kind, unix.NLM_F_DUMP, parts...)
}

func readNftables() Firewall {
	f := Firewall{Devices: map[string]string{}}
	chains, err := askNftables(unix.NFT_MSG_GETCHAIN, unix.NFPROTO_UNSPEC)
	absent := errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
	if err != nil && !absent {
		f.Bridge = fmt.Sprintf("nftables, whose rules cannot be read (%v)", err)
	}
	for _, message := range chains {
		family, chain := message[0], parseAttributes(message[nftHeaderSize:])
		if chain.has(unix.NFTA_CHAIN_HOOK) && nftFamilies[family] != "" && hasEffect(family, chain) {
			f.add(family, chain)
		}
	}
	return f
}

func hasEffect(family byte, chain attributes) bool {
	if chain.bigEndian(unix.NFTA_CHAIN_POLICY) == verdictDrop {
		return true
	}
	rules, err := askNftables(unix.NFT_MSG_GETRULE, family,
		nl.NewRtAttr(unix.NFTA_RULE_TABLE, chain.bytes(unix.NFTA_CHAIN_TABLE)),
		nl.NewRtAttr(unix.NFTA_RULE_CHAIN, chain.bytes(unix.NFTA_CHAIN_NAME)))
	return err != nil || len(rules) > 0
}

func (f *Firewall) add(family byte, chain attributes) {
	table := nftFamilies[family] + " " + chain.text(unix.NFTA_CHAIN_TABLE)
	name := fmt.Sprintf("the nftables chain `%s %s`", table, chain.text(unix.NFTA_CHAIN_NAME))
	hook := chain.nested(unix.NFTA_CHAIN_HOOK)
	switch number := hook.bigEndian(unix.NFTA_HOOK_HOOKNUM); {
	case family == unix.NFPROTO_BRIDGE:
		f.Bridge = cmp.Or(f.Bridge, name)
	case family == unix.NFPROTO_NETDEV, number == hookIngress: // what tc redirects skips the egress hook too
		devices := hook.nested(nftHookDevices)
		for _, device := range append(devices[nftDeviceName], hook[unix.NFTA_HOOK_DEV]...) {
			f.Devices[unix.ByteSliceToString(device)] = name
		}
		for _, start := range devices[nftDeviceStart] {
			f.Devices[unix.ByteSliceToString(start)+"*"] = name
		}
	case number == unix.NF_INET_LOCAL_IN, number == unix.NF_INET_LOCAL_OUT:
		// No way of switching bypasses these.
	default:
		if family != unix.NFPROTO_IPV6 {
			f.IP[0] = cmp.Or(f.IP[0], name)
		}
		if family != unix.NFPROTO_IPV4 {
			f.IP[1] = cmp.Or(f.IP[1], name)
		}
	}
}

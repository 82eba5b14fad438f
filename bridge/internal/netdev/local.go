package netdev

import (
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"net"
	"os"
)

// A local interface connects this machine to the switch. It is the outer end of a veth pair.
// The inner end is an ordinary port, so every datapath serves it.

// The flags in the first byte of a MAC address.
const (
	macGroupBit = 1 << 0
	macLocalBit = 1 << 1 // locally administered
)

// InnerName names the inner end of a local interface.
func InnerName(local string) string {
	return fmt.Sprintf("snoopd%08x", crc32.ChecksumIEEE([]byte(local)))
}

// IsLocal reports whether l is either end of some snoopd's local interface.
func (ls Links) IsLocal(l Link) bool {
	peer, ok := ls[l.Peer]
	if !ok || l.Kind != KindVeth {
		return false
	}
	return l.Name == InnerName(peer.Name) || peer.Name == InnerName(l.Name)
}

// StableMAC returns an address for a local interface that is the same each time on this
// machine and in this namespace, and differs between machines and between namespaces.
func StableMAC(name string) net.HardwareAddr {
	machine, _ := os.ReadFile("/etc/machine-id")
	if len(machine) == 0 {
		host, _ := os.Hostname() // without either, the namespace and the name must do
		machine = []byte(host)
	}

	sum := sha256.Sum256(fmt.Appendf(nil, "snoopd local %q %d %q", machine, Namespace(), name))
	sum[0] &^= macGroupBit
	sum[0] |= macLocalBit
	return sum[:macLength]
}

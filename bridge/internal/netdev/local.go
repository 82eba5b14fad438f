package netdev

import (
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"net"
	"os"
)

// The box's own interface is one end of a veth pair. The other, inner end is an
// ordinary port, so every datapath serves it.

// InnerName names the inner end of a local interface.
func InnerName(local string) string {
	return fmt.Sprintf("snoopd%08x", crc32.ChecksumIEEE([]byte(local)))
}

// IsLocal reports whether l is either end of some snoopd's local interface.
func (ls Links) IsLocal(l Link) bool {
	peer, ok := ls[l.Peer]
	return ok && l.Kind == KindVeth && (l.Name == InnerName(peer.Name) || peer.Name == InnerName(l.Name))
}

// StableMAC returns an address for a local interface that is the same each time on this
// box and in this namespace, and differs between boxes and between namespaces.
func StableMAC(name string) net.HardwareAddr {
	box, _ := os.ReadFile("/etc/machine-id")
	if len(box) == 0 {
		host, _ := os.Hostname() // without either, the namespace and the name must do
		box = []byte(host)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "snoopd local %q %d %q", box, Namespace(), name))
	sum[0] = sum[0]&^1 | 2 // unicast, and locally administered
	return sum[:6]
}

package explain

// Cause is the main reason why a port gets a stream, or does not.
type Cause uint8

// The causes. Within each block, an earlier one takes precedence.
const (
	NoCause Cause = iota // nothing is lost

	// The ports' links and settings.
	IngressNotInVLAN // the ingress port does not carry the VLAN
	IngressBlocked   // a Linux bridge blocks the ingress port
	IsIngress        // the stream comes in on this port
	InterfaceMissing // the port has no interface
	Blocked          // a Linux bridge blocks the port
	LinkDown         // the port's link is down
	NotInVLAN        // the port does not carry the VLAN
	Isolated         // the port and the ingress port are both isolated

	// The engine and the forwarding table.
	BridgeDecides // snoopd only watches a Linux bridge
	LinkLocal     // the group is never filtered
	Joined        // a host or a static entry wants the stream
	Unfiltered    // the port gets every stream: it is a router port, or the engine floods it
	Untrimmed     // snoopd may be deaf there, or a Linux bridge has a reason to send it everything
	NotJoined     // no membership covers the stream
	MapFull       // the port is flooded because the kernel's group map is full
	Unregistered  // the port is flooded with the groups that nobody has joined

	// The way from the forwarding table to the wire.
	TooBig          // every packet exceeds the port's MTU
	BridgeWithholds // a Linux bridge's own table or settings keep it from the port
	BridgeFilter    // the firewall, a port lock or a tc filter drops the stream inside the Linux bridge
	SomeTooBig      // some packets exceed the port's MTU
	TxDrops         // the interface drops some frames

	// OtherVLAN is for a stream that arrives in one VLAN while the port has joined in others.
	OtherVLAN

	numCauses
)

// LosesAll reports whether c keeps from a port every frame that the forwarding table sends there.
func (c Cause) LosesAll() bool { return c == TooBig || c.inLinuxBridge() }

func (c Cause) inLinuxBridge() bool { return c == BridgeWithholds || c == BridgeFilter }

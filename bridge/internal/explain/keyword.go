package explain

// Membership is how a port stands to a group, as far as snoopd has heard.
type Membership string

// The memberships, as `snoopd why --json` has them.
const (
	NoMember     Membership = "none"
	Member       Membership = "joined" // or a static entry
	OtherSources Membership = "other_sources"
	JoinRefused  Membership = "refused"
)

func membershipOf(l Lookup) Membership {
	switch {
	case l.Engine.Wanted:
		return Member
	case l.Engine.Joined:
		return OtherSources
	case l.Engine.Refused:
		return JoinRefused
	}
	return NoMember
}

// keywords has the causes that say by themselves what keeps a stream from a port.
var keywords = [numCauses]string{
	IngressNotInVLAN: "vlan",
	IngressBlocked:   "blocked",
	IsIngress:        "ingress",
	InterfaceMissing: "link_down",
	Blocked:          "blocked",
	LinkDown:         "link_down",
	NotInVLAN:        "vlan",
	Isolated:         "isolated",
	TooBig:           "too_big",
	BridgeFilter:     "firewall",
	SomeTooBig:       "too_big",
	TxDrops:          "tx_drops",
	OtherVLAN:        "vlan",
}

// keyword returns the answer's cause as `snoopd why --json` has it.
func (a Answer) keyword(f Facts) string {
	switch {
	case keywords[a.Cause] != "":
		return keywords[a.Cause]
	case a.Receives, a.Forwarded && !f.Looked:
		return "delivered"
	case a.Forwarded && len(f.Streams) == 0:
		return "no_stream"
	}

	switch a.Membership {
	case Member:
		return "bridge_table"
	case OtherSources:
		return "source_filter"
	case JoinRefused:
		return "join_refused"
	}
	return "not_joined"
}

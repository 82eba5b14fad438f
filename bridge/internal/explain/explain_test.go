package explain

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"snoopd/igmp"
)

// The words that the engine and the plan supply.
const (
	nobody   = "nobody has joined"
	hostJoin = "10.0.0.2 joined"
	router   = "router port"
	noEntry  = "the bridge has no entry"
	floods   = "the bridge floods"
	deaf     = "a filter may take its reports"
	cure     = "forward would deliver it"
	firewall = "the firewall (bridge t)"
)

// A change alters the facts of a row, which start as those of port p1, up in VLAN 10, where nobody has joined.
type change func(*Facts)

func factsOf(changes ...change) Facts {
	f := Facts{Interface: Interface{MTU: 1500}, Looked: true}
	f.Asked.VLAN = 10
	f.Asked.Egress = working("p1")
	f.Asked.Engine.Member = nobody

	for _, change := range changes {
		change(&f)
	}
	return f
}

func working(name string) PortState {
	return PortState{Name: name, Present: true, Up: true, InVLAN: true}
}

func joined(f *Facts) {
	f.Asked.Routed = true
	f.Asked.Engine.Wanted = true
	f.Asked.Engine.Member = hostJoin
	f.Asked.JoinedVLANs = []uint16{10}
}

func routerPort(f *Facts) {
	f.Asked.Routed = true
	f.Asked.Engine.Always = router
}

func routed(f *Facts)          { f.Asked.Routed = true }
func unrouted(f *Facts)        { f.Asked.Routed = false }
func linkLocal(f *Facts)       { f.Asked.LinkLocal = true }
func mapFull(f *Facts)         { f.Asked.MapFull = true }
func missing(f *Facts)         { f.Asked.Egress.Present = false }
func blocked(f *Facts)         { f.Asked.Egress.Blocked = "STP" }
func down(f *Facts)            { f.Asked.Egress.Up = false }
func outsideVLAN(f *Facts)     { f.Asked.Egress.InVLAN = false }
func isolated(f *Facts)        { f.Asked.Egress.Isolated = true }
func hairpin(f *Facts)         { f.Asked.Egress.Hairpin = true }
func ingressOutside(f *Facts)  { f.Asked.Ingress.InVLAN = false }
func ingressBlocked(f *Facts)  { f.Asked.Ingress.Blocked = "STP" }
func ingressIsolated(f *Facts) { f.Asked.Ingress.Isolated = true }
func badChecksums(f *Facts)    { f.Asked.Invalid[igmp.ErrChecksum] = 3 }
func refused(f *Facts)         { f.Interface.Refusal = "p1 belongs to br0" }
func dropping(f *Facts)        { f.Interface.Dropping = true }
func vlanGiven(f *Facts)       { f.VLANGiven = true }
func notLooked(f *Facts)       { f.Looked = false }

func delivered(f *Facts) {
	f.Asked.Bridge = Bridge{Role: BridgeCarries, Delivers: true, Reason: floods}
}
func withheld(f *Facts)  { f.Asked.Bridge = Bridge{Role: BridgeCarries, Reason: noEntry, Cure: cure} }
func watched(f *Facts)   { f.Asked.Bridge.Role = BridgeAlone }
func bypassed(f *Facts)  { f.Asked.Bridge = Bridge{} }
func untrimmed(f *Facts) { f.Asked.Bridge.Untrimmed = deaf }

func firewalled(f *Facts) {
	delivered(f)
	f.Interface.Filter = firewall
}

func from(name string) change { return func(f *Facts) { f.Asked.Ingress = working(name) } }

func joinedIn(vlans ...uint16) change { return func(f *Facts) { f.Asked.JoinedVLANs = vlans } }

func inVLAN(vlan uint16) change { return func(f *Facts) { f.Asked.VLAN = vlan } }

var (
	small   = Packets{Smallest: 100, Largest: 1500}
	mixed   = Packets{Smallest: 1500, Largest: 9000}
	jumbo   = Packets{Smallest: 1501, Largest: 9000}
	stopped = Packets{Smallest: 100, Largest: 9000, Stopped: true}
	passed  = Packets{Smallest: 100, Largest: 1500, Passed: true}
)

// stream adds a stream from p0. Its lookup is the question's, but for the changes.
func stream(packets Packets, changes ...change) change {
	return func(f *Facts) {
		own := Facts{Asked: f.Asked}
		own.Asked.Ingress = working("p0")
		for _, change := range changes {
			change(&own)
		}
		f.Streams = append(f.Streams, Stream{VLAN: own.Asked.VLAN, Lookup: own.Asked, Packets: packets})
	}
}

func no(cause Cause, sentence string) Answer {
	return Answer{Cause: cause, Sentence: sentence, VLAN: 10}
}

func forwarded(cause Cause, sentence string) Answer {
	return Answer{Cause: cause, Sentence: sentence, VLAN: 10, Forwarded: true}
}

func receives(cause Cause, sentence string) Answer {
	return Answer{Cause: cause, Sentence: sentence, VLAN: 10, Forwarded: true, Receives: true}
}

func lossy(cause Cause, sentence string) Answer {
	return Answer{Cause: cause, Sentence: sentence, VLAN: 10, Forwarded: true, Receives: true, Lossy: true}
}

const (
	comesInHere = "the stream comes in on this port, and nothing returns to its ingress port"
	allTooBig   = "its packets of 1501 bytes are too big for the port's MTU of 1500; " + hostJoin
	someTooBig  = "its packets of up to 9000 bytes are too big for the port's MTU of 1500; " + hostJoin
	acrossVLANs = "the stream is in VLAN 20 and the port wants it in VLAN 10; only a router carries it across"
)

// A row named "A before B" has the facts of both causes.
var rows = []struct {
	name  string
	facts Facts
	want  Answer
}{
	// The ports' links and settings.
	{
		"ingress outside the VLAN before ingress blocked", factsOf(joined, from("p0"), ingressOutside, ingressBlocked),
		no(IngressNotInVLAN, "dropped on arrival: p0 is not in VLAN 10"),
	},
	{
		"ingress blocked before being the ingress", factsOf(joined, from("p1"), ingressBlocked),
		no(IngressBlocked, "dropped on arrival, since p1 is blocked: STP"),
	},
	{"being the ingress before missing", factsOf(joined, from("p1"), missing), no(IsIngress, comesInHere)},
	{"a hairpin port gets its own stream", factsOf(joined, from("p1"), hairpin), forwarded(Joined, hostJoin)},
	{"missing before blocked", factsOf(missing, blocked), no(InterfaceMissing, "the interface is missing")},
	{"missing for a reason", factsOf(missing, refused), no(InterfaceMissing, "the interface is missing: p1 belongs to br0")},
	{"blocked before down", factsOf(blocked, down), no(Blocked, "blocked: STP")},
	{"down before outside the VLAN", factsOf(down, outsideVLAN), no(LinkDown, "the link is down")},
	{
		"outside the VLAN before isolated", factsOf(outsideVLAN, isolated, from("p0"), ingressIsolated),
		no(NotInVLAN, "the port is not in VLAN 10"),
	},
	{
		"isolated before link-local", factsOf(routed, linkLocal, isolated, from("p0"), ingressIsolated),
		no(Isolated, "this port and p0 are both isolated"),
	},
	{"only the egress is isolated", factsOf(joined, isolated, from("p0")), forwarded(Joined, hostJoin)},
	{"only the ingress is isolated", factsOf(joined, from("p0"), ingressIsolated), forwarded(Joined, hostJoin)},
	{
		"isolated, from an unknown ingress", factsOf(joined, isolated),
		forwarded(Joined, hostJoin+"; the port is isolated, so not from other isolated ports"),
	},
	{"isolated, and nobody has joined", factsOf(isolated), no(NotJoined, nobody)},

	// The engine and the forwarding table.
	{
		"link-local before joined", factsOf(joined, linkLocal),
		forwarded(LinkLocal, "flooded: link-local groups are never filtered"),
	},
	{"joined before router port", factsOf(joined, routerPort), forwarded(Joined, hostJoin+"; also "+router)},
	{"joined before a full map", factsOf(joined, mapFull, badChecksums), forwarded(Joined, hostJoin)},
	{"the verdict is the table's", factsOf(joined, unrouted), no(Joined, hostJoin)},
	{"router port before a full map", factsOf(routerPort, mapFull), forwarded(Unfiltered, router)},
	{"not joined before a full map", factsOf(mapFull), no(NotJoined, nobody)},
	{
		"not joined, after invalid messages", factsOf(badChecksums),
		no(NotJoined, nobody+"; 3 control messages from there were dropped as bad_checksum"),
	},
	{
		"a full map before unregistered", factsOf(routed, mapFull),
		forwarded(MapFull, "flooded: the kernel's group map is at its limit"),
	},
	{"unregistered", factsOf(routed), forwarded(Unregistered, "flood_unregistered is set, and no port has joined the group")},

	// A Linux bridge's own table.
	{"withheld before joined", factsOf(joined, withheld), no(BridgeWithholds, noEntry+"; "+hostJoin+"; "+cure)},
	{"not joined before withheld", factsOf(withheld), no(NotJoined, nobody)},
	{"withheld from a deaf port", factsOf(routed, withheld, untrimmed), no(BridgeWithholds, noEntry)},
	{"deaf", factsOf(routed, delivered, untrimmed), forwarded(Untrimmed, "snoopd trims nothing there, since "+deaf)},
	{"joined before deaf", factsOf(joined, delivered, untrimmed), forwarded(Joined, hostJoin+"; also "+deaf)},
	{"watched", factsOf(delivered, watched), forwarded(BridgeDecides, floods)},
	{"watched, and withheld", factsOf(joined, withheld, watched), no(BridgeDecides, noEntry+"; "+hostJoin)},
	{"down before watched", factsOf(delivered, watched, down), no(LinkDown, "the link is down")},
	{"what is seen before the table", factsOf(joined, withheld, stream(passed)), receives(Joined, hostJoin)},

	// No stream was seen.
	{"a firewall that is bypassed", factsOf(joined, firewalled, bypassed), forwarded(Joined, hostJoin)},
	{
		"a firewall may drop it", factsOf(joined, firewalled),
		forwarded(Joined, hostJoin+"; unless "+firewall+" drops it, which only a running stream shows"),
	},
	{"a firewall, without a look", factsOf(joined, firewalled, notLooked), forwarded(Joined, hostJoin)},
	{"a firewall, and nobody has joined", factsOf(firewalled), no(NotJoined, nobody)},
	{
		"joined in other VLANs", factsOf(joinedIn(0, 20)),
		no(NotJoined, nobody+"; but it wants the group in the untagged VLAN and VLAN 20, which --vlan asks about"),
	},
	{"joined in a VLAN other than the one given", factsOf(joinedIn(20), vlanGiven), no(NotJoined, nobody)},
	{"a router port that joined in another VLAN", factsOf(routerPort, joinedIn(20)), forwarded(Unfiltered, router)},

	// One stream was seen.
	{"received", factsOf(joined, stream(small)), receives(Joined, hostJoin)},
	{"received through a firewall", factsOf(joined, firewalled, stream(small)), receives(Joined, hostJoin)},
	{"not joined before too big", factsOf(stream(jumbo)), no(NotJoined, nobody)},
	{
		"too big before the bridge's drop", factsOf(joined, firewalled, stream(Packets{Smallest: 1501, Stopped: true})),
		forwarded(TooBig, allTooBig),
	},
	{
		"withheld before the firewall", factsOf(joined, firewalled, withheld, stream(stopped)),
		no(BridgeWithholds, noEntry+"; "+hostJoin+"; "+cure),
	},
	{
		"the firewall before some too big", factsOf(joined, firewalled, stream(stopped)),
		no(BridgeFilter, firewall+" drops its frames on the way; "+hostJoin),
	},
	{
		"stopped by nothing known", factsOf(joined, delivered, stream(stopped)),
		no(BridgeFilter, "the bridge or the port's qdisc drops its frames on the way; "+hostJoin),
	},
	{"no bridge carries it", factsOf(joined, stream(stopped)), lossy(SomeTooBig, someTooBig)},
	{"some too big before transmit drops", factsOf(joined, dropping, stream(mixed)), lossy(SomeTooBig, someTooBig)},
	{
		"transmit drops", factsOf(joined, dropping, stream(small)),
		lossy(TxDrops, "the interface drops frames on their way out (tx_error); "+hostJoin),
	},
	{"comes in", factsOf(stream(small, from("p1"))), no(IsIngress, comesInHere)},
	{
		"comes in before another VLAN", factsOf(joined, stream(small, from("p1"), inVLAN(20))),
		forwarded(IsIngress, comesInHere+"; "+hostJoin),
	},
	{
		"another VLAN before outside the VLAN", factsOf(joined, stream(small, inVLAN(20), unrouted, outsideVLAN)),
		forwarded(OtherVLAN, acrossVLANs+"; "+hostJoin),
	},
	{
		"received in a VLAN that was not asked about", factsOf(stream(small, inVLAN(20), routerPort)),
		Answer{Cause: Unfiltered, Sentence: router, VLAN: 20, Receives: true},
	},

	// Of two streams, the one that fares better counts.
	{"received before partly lost", factsOf(joined, stream(mixed), stream(small)), receives(Joined, hostJoin)},
	{"partly lost before all lost", factsOf(joined, stream(jumbo), stream(mixed)), lossy(SomeTooBig, someTooBig)},
	{"all lost before not forwarded", factsOf(joined, stream(small, unrouted), stream(jumbo)), forwarded(TooBig, allTooBig)},
	{
		"not forwarded before another VLAN",
		factsOf(joined, stream(small, inVLAN(20), unrouted), stream(small, isolated, ingressIsolated)),
		forwarded(Isolated, "this port and p0 are both isolated"),
	},
	{
		"another VLAN before one that comes in", factsOf(joined, stream(small, from("p1")), stream(small, inVLAN(20), unrouted)),
		forwarded(OtherVLAN, acrossVLANs+"; "+hostJoin),
	},
	{"the busier of two that fare alike", factsOf(joined, stream(small), stream(small, linkLocal)), receives(Joined, hostJoin)},
}

func TestWhy(t *testing.T) {
	for _, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			testedBelow := cmpopts.IgnoreFields(Answer{}, "Keyword", "Membership", "Source")
			if diff := cmp.Diff(row.want, Why(row.facts), testedBelow); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

func TestKeywords(t *testing.T) {
	otherSources := func(f *Facts) { f.Asked.Engine.Joined = true }
	joinRefused := func(f *Facts) { f.Asked.Engine.Refused = true }
	smallFarEnd := func(f *Facts) { f.Interface.FarMTU = 90 }

	for _, row := range []struct {
		want  string
		facts Facts
	}{
		{"delivered", factsOf(joined, stream(small))},
		{"delivered", factsOf(joined, notLooked)},
		{"no_stream", factsOf(joined)},
		{"not_joined", factsOf(stream(small))},
		{"not_joined", factsOf(withheld, watched, stream(small))},
		{"source_filter", factsOf(joined, stream(small, otherSources, unrouted, func(f *Facts) { f.Asked.Engine.Wanted = false }))},
		{"join_refused", factsOf(joinRefused)},
		{"bridge_table", factsOf(joined, withheld, stream(small))},
		{"firewall", factsOf(joined, firewalled, stream(stopped))},
		{"too_big", factsOf(joined, dropping, smallFarEnd, stream(small))},
		{"tx_drops", factsOf(joined, dropping, stream(small))},
		{"vlan", factsOf(joined, stream(small, inVLAN(20), unrouted))},
		{"ingress", factsOf(stream(small, from("p1")))},
		{"link_down", factsOf(down)},
	} {
		if got := Why(row.facts); got.Keyword != row.want {
			t.Errorf("got %+v, want %s", got, row.want)
		}
	}

	for _, row := range rows {
		if got := Why(row.facts); (got.Keyword == "delivered") != (got.Receives && !got.Lossy) && row.facts.Looked {
			t.Errorf("%s: %+v", row.name, got)
		}
	}
}

func TestEveryCauseHasARow(t *testing.T) {
	var tested [numCauses]bool
	for _, row := range rows {
		tested[row.want.Cause] = true
	}

	for cause := NoCause + 1; cause < numCauses; cause++ {
		if !tested[cause] {
			t.Errorf("cause %d has no row", cause)
		}
	}
}

func TestNotes(t *testing.T) {
	for _, row := range []struct {
		name    string
		silence Silence
		want    []string
	}{
		{"nothing is known", Silence{}, nil},
		{"a blind spot", Silence{Blindness: "a switch chip forwards"}, []string{"a switch chip forwards"}},
		{
			"frames of a foreign VLAN", Silence{VLANDrops: []VLANDrops{{Port: "p0"}, {Port: "p1", Frames: 7}}},
			[]string{"p1 dropped 7 frames meanwhile, of a VLAN that it is not in"},
		},
	} {
		t.Run(row.name, func(t *testing.T) {
			if diff := cmp.Diff(row.want, Notes(row.silence)); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

// Package walk takes random walks of an admin's steps on real links. After each step it holds the streams that arrive,
// and what `snoopd why` says, against a model that shares no code with snoopd.
package walk

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
)

const (
	numHosts = 5
	senders  = 2 // the first hosts

	usualMTU = 1500
	smallMTU = 1300
)

// flows are the streams that every walk sends.
var flows = []flow{
	{sender: 0, group: netip.MustParseAddr("239.1.1.1")},
	{sender: 1, group: netip.MustParseAddr("239.1.1.2"), size: 1400},
	{sender: 0, group: netip.MustParseAddr("ff15::1")},
}

type flow struct {
	sender int
	group  netip.Addr
	size   int
}

// place is where a host's port is.
type place int

const (
	inSwitch place = iota
	inOtherBridge
	inOtherNamespace
	deleted
)

// host is the model of a host and its port.
type host struct {
	place    place
	renamed  bool
	down     bool
	mtu      int
	vlan     int // 0 until one is set
	trunk    bool
	isolated bool

	joined [3]bool // by flow
	// unheard is set for a flow that the host may have left without the daemon hearing of it. Its wire may then still get it.
	unheard [3]bool
}

type daemonState int

const (
	running daemonState = iota
	paused
	stopped
)

// model is all that the steps so far have made of the network.
type model struct {
	onBridge bool
	hosts    [numHosts]host
	daemon   daemonState
}

func newModel(onBridge bool) *model {
	m := &model{onBridge: onBridge}
	for i := range m.hosts {
		m.hosts[i] = host{mtu: usualMTU, joined: [3]bool{i%2 == 0, i >= 2, i == 3}}
	}
	return m
}

func (h host) isConnected() bool { return h.place == inSwitch && !h.down }

func (h host) untaggedVLAN() int { return max(h.vlan, 1) }

// gets is the oracle: whether a host's socket is to get a flow.
func (m *model) gets(n, f int) bool {
	from := m.hosts[flows[f].sender]
	to := m.hosts[n]

	return n != flows[f].sender && to.joined[f] &&
		from.isConnected() && to.isConnected() &&
		from.untaggedVLAN() == to.untaggedVLAN() &&
		(!from.isolated || !to.isolated) &&
		flows[f].size < to.mtu
}

// Step is a verb, and for most verbs a host and a number: "join 3 1" has host 3 join flow 1.
type Step struct {
	Verb      string
	Host, Arg int
}

func (s Step) String() string { return fmt.Sprint(s.Verb, " ", s.Host, " ", s.Arg) }

// Format returns steps as Parse takes them.
func Format(steps []Step) string {
	var words []string
	for _, s := range steps {
		words = append(words, s.String())
	}
	return strings.Join(words, ", ")
}

// Parse reads the steps that a failure has printed.
func Parse(text string) (steps []Step, _ error) {
	for words := range strings.SplitSeq(text, ",") {
		var s Step
		_, err := fmt.Sscan(words, &s.Verb, &s.Host, &s.Arg)
		if err != nil || !slices.Contains(verbs, s.Verb) || s.Host < 0 || s.Host >= numHosts || s.Arg < 0 || s.Arg >= len(flows) {
			return nil, fmt.Errorf("%q is not a step", words)
		}
		steps = append(steps, s)
	}
	return steps, nil
}

// verbs has some more than once, to draw them more often.
var verbs = strings.Fields(`join join leave rename flap down up up delete add add recreate to-bridge to-namespace back back back
	round-trip mtu vlan vlan trunk isolate stop kill pause start start start start resume resume resume resume`)

// Draw returns a walk that ends with the daemon running.
func Draw(seed uint64, onBridge bool, length int) (steps []Step) {
	random := rand.New(rand.NewPCG(seed, 0))
	m := newModel(onBridge)

	for len(steps) < length || m.daemon != running {
		s := Step{Verb: verbs[random.IntN(len(verbs))], Host: random.IntN(numHosts), Arg: random.IntN(len(flows))}
		if m.allows(s) {
			m.apply(s)
			steps = append(steps, s)
		}
	}
	return steps
}

func (m *model) allows(s Step) bool {
	h := m.hosts[s.Host]

	switch s.Verb {
	case "stop", "kill", "pause":
		return m.daemon == running
	case "start":
		return m.daemon == stopped
	case "resume":
		return m.daemon == paused
	case "join":
		return h.place != deleted && !h.joined[s.Arg]
	case "leave":
		return h.place != deleted && h.joined[s.Arg]
	case "add":
		return h.place == deleted
	case "back":
		return h.place == inOtherBridge || h.place == inOtherNamespace
	case "up":
		return h.place == inSwitch && h.down
	case "vlan", "trunk": // not every kernel's bridge filters by VLAN
		return !m.onBridge
	case "mtu": // a sender's frames would not get as far as the switch
		return h.isConnected() && s.Host >= senders
	}
	return h.isConnected()
}

func (m *model) apply(s Step) {
	h := &m.hosts[s.Host]

	switch s.Verb {
	case "stop", "kill":
		m.daemon = stopped
	case "pause":
		m.daemon = paused
	case "start", "resume":
		m.daemon = running
	case "join":
		h.joined[s.Arg] = true
	case "leave":
		h.joined[s.Arg] = false
		h.unheard[s.Arg] = m.daemon != running || !h.isConnected()
	case "rename":
		h.renamed = !h.renamed
	case "down", "up":
		h.down = s.Verb == "down"
	case "delete":
		h.place = deleted
	case "to-bridge":
		h.place = inOtherBridge
	case "to-namespace":
		h.place = inOtherNamespace
	case "add", "back":
		h.place = inSwitch
	case "mtu":
		h.mtu = usualMTU + smallMTU - h.mtu
	case "vlan":
		h.vlan = s.Arg
	case "trunk":
		h.trunk = !h.trunk
	case "isolate":
		h.isolated = !h.isolated
	}
}

// config returns the config file that gives the model's settings.
func (m *model) config() (text string) {
	if m.onBridge {
		return ""
	}

	for n, h := range m.hosts {
		text += fmt.Sprintf("[[port]]\nname = 'p%d*'\nisolated = %v\n", n, h.isolated)
		if h.vlan != 0 || h.trunk {
			text += fmt.Sprintf("vlan = %d\n", h.untaggedVLAN())
		}
		if h.trunk {
			text += fmt.Sprintf("tagged = [%d]\n", 3-h.untaggedVLAN())
		}
	}
	return text
}

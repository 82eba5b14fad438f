package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/test/lab"
)

// trouble is a switch with a sender on p0 and a host on p1, of which something is to be said.
type trouble struct {
	*rig
	d            *lab.Daemon
	sender, host *lab.Host
	group        netip.Addr
	stream       *lab.Stream
	socket       *lab.Receiver // nil judges by the host's wire
}

func (c *trouble) run(timers []string, config string, args ...string) {
	c.d = c.start(timers, append(args, "--config", c.WriteFile("snoopd.toml", config))...)
}

func (c *trouble) joinAndSend() { c.socket, c.stream = c.host.Join(c.group), c.sender.Stream(c.group) }

// troubles has a case for each row of docs/troubleshooting.md, by the row's symptom.
var troubles = []struct {
	row     string
	on      []string
	arrives bool
	says    []string
	setUp   func(*trouble)
}{
	{"A host gets nothing", everywhere, false, []string{"arrives on p0", "nobody has joined"}, func(c *trouble) {
		c.run(quick, "")
		c.stream = c.sender.Stream(c.group)
	}},
	{"A host gets nothing", everywhere, false, []string{"is not in the list"}, func(c *trouble) {
		c.run(quick, "")
		c.socket, c.stream = c.host.Join(c.group, c.hosts[2]), c.sender.Stream(c.group)
	}},
	{"A host gets nothing", everywhere, false, []string{"refused", "deny"}, func(c *trouble) {
		c.run(quick, "[[port]]\nname = 'p1'\ndeny = ['239.1.1.1']")
		c.joinAndSend()
	}},
	{"A host gets nothing", lab.Datapaths, false,
		[]string{"the stream is in VLAN 10 and the port wants it in VLAN 20"}, func(c *trouble) {
			c.run(quick, "[[port]]\nname = 'p0'\nvlan = 10\n[[port]]\nname = 'p1'\nvlan = 20")
			c.joinAndSend()
		}},
	{"The host has joined, and no stream arrives", everywhere, false,
		[]string{"none arrives", "on p2 has been told"}, func(c *trouble) {
			c.run(quick, "")
			c.every(time.Second, c.hosts[2], c.hosts[2].Query(routerAddress, time.Second))
			c.socket = c.host.Join(c.group)
		}},
	{"The host has joined, and no stream arrives", lab.Datapaths, false,
		[]string{"p0 dropped", "a VLAN that it is not in"}, func(c *trouble) {
			c.run(quick, "[[port]]\nname = 'p0'\ntagged = [10]")
			c.joinAndSend()
		}},
	{"A stream arrives, and a member loses it", everywhere, false,
		[]string{"too big for the port's MTU of 1280", "p1 loses", "its MTU of 1280"},
		func(c *trouble) {
			c.SetMTU("p1", 1280)
			c.run(quick, "")
			c.socket, c.stream = c.host.Join(c.group), c.sender.StreamOf(c.group, 1316, time.Minute)
		}},
	{"A stream arrives, and a member loses it", everywhere, true,
		[]string{"some  the interface drops", "p1 loses", "p1: the interface drops"}, func(c *trouble) {
			c.Sh("tc qdisc add dev p1 root tbf rate 40kbit burst 2k limit 2k")
			c.run(quiet, "") // the queue drops queries too
			c.joinAndSend()
		}},
	{"A stream stops after about four minutes", everywhere, false, []string{"never answered"}, func(c *trouble) {
		c.run(quick, "", expiring)
		c.d.Settle()
		c.host.Send(c.host.Report(igmp.ToExclude, c.group))
		c.stream = c.sender.Stream(c.group)
	}},
	{"Every port gets everything", everywhere, true, []string{"no IGMP querier"}, func(c *trouble) {
		c.run(quick, "", "--querier=no")
		c.stream = c.sender.Stream(c.group)
	}},
	{"The LAN sends every stream since snoopd started", everywhere, true, []string{"start with --uplink p1"}, func(c *trouble) {
		c.run(quick, "")
		c.every(time.Second, c.host, c.host.Query(routerAddress, time.Second))
		c.stream = c.sender.Stream(c.group)
	}},
	{"One port gets everything", everywhere, true, []string{"router port, learned from a PIM hello"}, func(c *trouble) {
		c.run(quick, "")
		c.every(time.Second, c.host, c.host.Hello(100))
		c.stream = c.sender.Stream(c.group)
	}},
	{"A stream goes on after a leave", everywhere, true, []string{"IGMPv1 mode"}, func(c *trouble) {
		c.host.ForceIGMP(1)
		c.run(quiet, "")
		c.d.Settle()
		c.joinAndSend()
		c.socket.Follow(c.stream)
		c.socket.Leave()
		c.socket = nil
	}},
	{"A source filter has no effect", everywhere, true, []string{"IGMPv2 mode", "for any source"}, func(c *trouble) {
		c.host.ForceIGMP(2)
		c.run(quick, "")
		c.host.Join(c.group, c.hosts[2])
		c.stream = c.sender.Stream(c.group)
	}},
	{"Streams come and go", everywhere, true, []string{"keeps changing"}, func(c *trouble) {
		c.run(quick, "")
		c.every(3500*time.Millisecond, c.hosts[2], c.hosts[2].Query(routerAddress, time.Second))
		c.joinAndSend()
	}},
	{"Nothing from a router", everywhere, false, []string{"none is known", "router guard"}, func(c *trouble) {
		c.run(quick, "[[port]]\nname = 'p2'\nrouter = 'never'")
		c.every(time.Second, c.hosts[2], c.hosts[2].Query(routerAddress, time.Second))
		c.socket = c.host.Join(c.group)
	}},
	{"A port is `missing`", lab.Datapaths, false, []string{"p1 belongs to br0"}, func(c *trouble) {
		c.run(quick, "")
		c.joinAndSend()
		c.Bridge("", "p1")
	}},
	{"On a Linux bridge", []string{"prune"}, false, []string{"the firewall", "p1 loses"}, func(c *trouble) {
		c.run(quick, "")
		c.nft("table bridge t { chain c { type filter hook forward priority 0; oifname p1 udp dport 5004 drop; }; }")
		c.joinAndSend()
	}},
	{"On a Linux bridge", []string{"prune"}, false,
		[]string{"mcast_flood is off", "--bridge-mode forward would deliver it", "p1 loses"}, func(c *trouble) {
			c.run(quick, "")
			c.Sh("bridge link set dev p1 mcast_flood off")
			c.joinAndSend()
		}},
	{"Everything is slow", everywhere, true, []string{"loop through p2", "STP"}, func(c *trouble) {
		c.echo(c.hosts[2])
		c.run(quick, "")
		c.joinAndSend()
	}},
	{"A router is busy", everywhere, true, []string{"p1: host 10.0.0.12", "the same report"}, func(c *trouble) {
		c.run(quick, "", "--router-port", "p2")
		c.joinAndSend()
		for range 150 {
			c.host.Send(slices.Repeat([][]byte{c.host.Report(igmp.IsExclude, c.group)}, 100)...)
			time.Sleep(10 * time.Millisecond)
		}
	}},
	{"A change of the config has no effect", lab.Datapaths, true, []string{"the reload was refused", "line 1", "'eht*' matches no"},
		func(c *trouble) {
			c.run(quick, "", "eht*")
			c.joinAndSend()
			c.WriteFile("snoopd.toml", "querier = false")
			c.d.Signal(syscall.SIGHUP)
		}},
	{"Ping works and TCP does not", []string{"xdp"}, true, []string{"ethtool -K DEV gro on tx off"}, func(c *trouble) {
		c.run(quick, "")
		c.joinAndSend()
	}},
	{"It froze ten minutes ago", everywhere, false,
		[]string{"left", "p1     in   10.0.0.12  IGMPv3 report: leaves 239.1.1.1"}, func(c *trouble) {
			c.run(quick, "")
			c.joinAndSend()
			c.socket.Follow(c.stream)
			c.socket.Leave()
			c.socket = nil
		}},
}

// echo has a host's interface send back all that it gets.
func (r *rig) echo(h *lab.Host) {
	h.Bridge("mcast_snooping 0", h.Device)
	h.Sh("bridge link set dev " + h.Device + " hairpin on learning off")
	h.SetUp("br0", true)
}

// views returns all that the commands say, and whether `why` and `top` have the stream going to p1.
func (c *trouble) views() (text string, why, top bool) {
	var explanation bridge.Explanation
	var picture struct{ Streams []bridge.Stream }
	c.Check(json.Unmarshal([]byte(c.d.Ctl("why", c.group.String(), "--json", "--port", "p1")), &explanation))
	c.Check(json.Unmarshal([]byte(c.d.Ctl("top", "--count", "1", "--interval", "0.4s", "--json")), &picture))
	top = slices.ContainsFunc(picture.Streams, func(s bridge.Stream) bool {
		return s.Group == c.group && slices.Contains(s.Ports, "p1")
	})
	text = c.d.Ctl("status") + c.d.Ctl("why", c.group.String()) + c.d.Ctl("top", "--count", "1", "--interval", "0.4s") +
		c.d.Ctl("capture", "--past", "--port", "p1")
	return text, explanation.Ports[0].Receives, top
}

func (c *trouble) received() int {
	switch {
	case c.stream == nil:
		return 0
	case c.socket != nil:
		return c.socket.Count(c.stream)
	}
	return c.host.Tap().Count(c.stream)
}

func TestWhatIsSaidIsWhatHappens(t *testing.T) {
	t.Parallel()
	for _, row := range troubles {
		t.Run(row.row, func(t *testing.T) {
			on(t, row.on, func(r *rig) {
				h := r.add(3)
				c := &trouble{rig: r, sender: h[0], host: h[1], group: group}
				row.setUp(c)
				r.Eventually(2*lab.Patience, func() error {
					before := c.received()
					text, why, top := c.views()
					got := c.received() > before
					unsaid := slices.ContainsFunc(row.says, func(part string) bool { return !strings.Contains(text, part) })
					if got != row.arrives || why != got || top != got || unsaid {
						return fmt.Errorf("the host gets it: %v; by why: %v; by top: %v; want %v and %q in:\n%s",
							got, why, top, row.arrives, row.says, text)
					}
					return nil
				})
			})
		})
	}
}

func TestEveryRowOfTroubleshootingIsSetUp(t *testing.T) {
	text, err := os.ReadFile("../../docs/troubleshooting.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(text), "|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	for line := range strings.Lines(table) {
		found := false
		for _, c := range troubles {
			found = found || strings.HasPrefix(line, "| "+c.row)
		}
		if !found {
			t.Errorf("no case for %s", line)
		}
	}
	if strings.Count(table, "\n") < 10 {
		t.Errorf("the table is: %s", table)
	}
}

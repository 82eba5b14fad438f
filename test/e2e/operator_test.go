package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/test/lab"
)

func TestWhyAgreesWithTheWire(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(8)
		d := r.start(quick, expiring, "--router-port", "p7").Settle()
		h[2].Join(group)
		h[3].Join(group, h[1])
		h[4].Join(group).Block(h[0])
		left := h[5].Join(group)
		h[6].Send(h[6].Report(igmp.ToExclude, group)) // and never answers
		r.because(d, "p5", true, "joined", group.String())
		left.Leave()

		question := []string{group.String(), "--source", h[0].IP.String(), "--from", "p0"}
		r.because(d, "p0", false, "ingress", question...)
		r.because(d, "p1", false, "nobody has joined", question...)
		r.because(d, "p2", true, h[2].IP.String()+" joined for any source; expires in", question...)
		r.because(d, "p3", false, "is not in the list", question...)
		r.because(d, "p4", false, "is blocked", question...)
		r.because(d, "p5", false, h[5].IP.String()+" left", question...)
		r.because(d, "p6", false, "unanswered", question...)
		r.because(d, "p7", true, "router port, set by hand", question...)
		r.because(d, "p3", true, "for only "+h[1].IP.String(), group.String())
		r.warns(d, "never answered")

		for _, sender := range h[:2] {
			for _, g := range []netip.Addr{group, group2, addr("224.0.0.9"), group6, addr("ff02::fb")} {
				answers := d.Why(g.String(), "--source", sender.Source(g).String(), "--from", sender.Name)
				want := slices.DeleteFunc(slices.Clone(h), func(host *lab.Host) bool { return !answers[host.Name].Forwarded })
				r.expect(len(answers) == len(d.Status().Ports), "answers: %v", answers)
				r.reaches(sender, g, want...)
			}
		}
		_, err := d.TryCtl("why", "10.0.0.1")
		r.expect(err != nil && strings.Contains(err.Error(), "not a multicast group"), "why of a unicast address: %v", err)
	})
}

// The lab reads the status from the control socket, so this holds the command against that.
func TestStatusAsJSON(t *testing.T) {
	inShort(t)
	onAll(t, func(r *rig) {
		h := r.add(2)
		d := r.start(quiet, "--router-port", "p0").Settle()
		h[1].Join(group)
		r.reaches(h[0], group, h[1])

		r.Eventually(lab.Patience, func() error { // until no counter moves between the two
			var printed bridge.Status
			r.Check(json.Unmarshal([]byte(d.Ctl("status", "--json")), &printed))
			times := cmpopts.IgnoreTypes(float64(0))
			if diff := cmp.Diff(d.Status(), printed, times, cmpopts.EquateComparable(netip.Addr{})); diff != "" {
				return fmt.Errorf("status (-socket +command):\n%s", diff)
			}
			return nil
		})
	})
}

// monitor runs `snoopd monitor --json`.
type monitor struct {
	*exec.Cmd
	mu     sync.Mutex
	events []snoop.Event
}

func (r *rig) startMonitor(d *lab.Daemon, args ...string) *monitor {
	m := &monitor{Cmd: d.Command(append([]string{"monitor", "--json"}, args...)...)}
	out, err := m.StdoutPipe()
	r.Check(err)
	r.Start(m.Cmd)
	go func() {
		for lines := bufio.NewScanner(out); lines.Scan(); {
			ev := snoop.Event{Kind: "unreadable"}
			_ = json.Unmarshal(lines.Bytes(), &ev)
			m.mu.Lock()
			m.events = append(m.events, ev)
			m.mu.Unlock()
		}
	}()
	return m
}

// monitor is startMonitor that waits until events arrive.
func (r *rig) monitor(d *lab.Daemon, args ...string) *monitor {
	m := r.startMonitor(d, args...)
	port := r.ports[len(r.ports)-1] // which a selection must include
	r.until("the monitor listens", func() bool {
		d.Ctl("groups", "add", "239.255.0.1", port)
		d.Ctl("groups", "del", "239.255.0.1", port)
		return m.saw(snoop.EventLeave, port, "static")
	})
	return m
}

func (m *monitor) saw(kind snoop.EventKind, port, cause string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.events, func(ev snoop.Event) bool {
		return ev.Kind == kind && ev.Port == port && strings.Contains(ev.Cause, cause)
	})
}

func (r *rig) sees(m *monitor, kind snoop.EventKind, port, cause string) {
	r.until(fmt.Sprintf("the monitor shows %s on %q: %s", kind, port, cause), func() bool { return m.saw(kind, port, cause) })
}

func TestMonitor(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quick, expiring).Settle()
		m := r.monitor(d)
		receiver := h[1].Join(group)
		h[2].Send(h[2].Report(igmp.ToExclude, group))
		r.sees(m, snoop.EventJoin, "p1", "IGMPv3 report")
		receiver.Leave()
		r.sees(m, snoop.EventLeave, "p1", "left")
		r.sees(m, snoop.EventExpiry, "p2", "never answered")
		h[0].Send(h[0].Message(h[0].IP, igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: time.Second}))
		r.sees(m, snoop.EventQuerier, "p0", "won")
		r.sees(m, snoop.EventRouter, "p0", "general query")
		r.sees(m, snoop.EventQuerier, "", "took over")
		r.SetUp("p2", false)
		r.sees(m, snoop.EventLink, "p2", "link down")
		r.every(500*time.Millisecond, h[0], h[0].Message(h[0].IP,
			igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: time.Second}))
		r.warns(d, "older version IGMPv2")
		r.warns(d, "keeps changing")
	})
}

func TestSlowMonitorAndIdleClients(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		m := r.monitor(d)
		r.Check(m.Process.Signal(syscall.SIGSTOP))
		for range 50 {
			idle, err := net.Dial("unix", d.Socket)
			r.Check(err)
			defer idle.Close()
		}
		groups := lab.Groups(addr("239.2.0.0"), 15000)
		h[1].Send(h[1].Reports(igmp.ToExclude, groups)...)
		r.reaches(h[0], groups[len(groups)-1], h[1])
		r.expect(len(d.Groups()) == len(groups), "%d groups", len(d.Groups()))
		r.Check(m.Process.Signal(syscall.SIGCONT))
		r.sees(m, "missed", "", "events were missed")

		conn, err := net.Dial("unix", d.Socket)
		r.Check(err)
		defer conn.Close()
		_, _ = conn.Write(make([]byte, 1<<20)) // cut short by the refusal
		line, _ := bufio.NewReader(conn).ReadString('\n')
		r.contains(line, "over 64 KiB")
	})
}

func TestTop(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quick).Settle()
		h[1].Join(group).Follow(h[0].Stream(group))
		h[2].Stream(group6)
		var picture struct {
			Streams []struct {
				bridge.Stream
				Packets float64 `json:"packets_per_s"`
				Bits    float64 `json:"bits_per_s"`
			}
		}
		r.Check(json.Unmarshal([]byte(d.Ctl("top", "--count", "1", "--json")), &picture))
		r.expect(len(picture.Streams) == 2, "streams: %+v", picture)
		joined, unwanted := picture.Streams[0], picture.Streams[1]
		r.expect(joined.Source == h[0].IP && joined.Ingress == "p0" && slices.Equal(joined.Ports, []string{"p1"}) &&
			joined.Packets > 0 && int(joined.Bits/joined.Packets/8+0.5) == 60, "the joined stream: %+v", joined)
		r.expect(unwanted.Group == group6 && unwanted.Ingress == "p2" && len(unwanted.Ports) == 0 && unwanted.Packets > 0,
			"the other: %+v", unwanted)
		r.contains(d.Ctl("top", "--count", "1"), "239.1.1.1", "going nowhere: 1")
	})
}

func scrape(r *rig) string {
	var conn net.Conn
	r.Do(func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:9469")
		return err
	})
	defer conn.Close()
	dial := func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	client := http.Client{Transport: &http.Transport{DialContext: dial}}
	response, err := client.Get("http://127.0.0.1:9469/metrics")
	r.Check(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	r.Check(err)
	promtool := exec.Command("promtool", "check", "metrics")
	promtool.Stdin = strings.NewReader(string(text))
	out, err := promtool.CombinedOutput()
	r.expect(err == nil && response.StatusCode == http.StatusOK, "promtool: %v: %s\n%s", err, out, text)
	return string(text)
}

func TestMetrics(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		d := r.configured(quiet, "").Settle()
		r.expect(!strings.Contains(r.Exec("ss", "-ltn"), "LISTEN"), "metrics are on by default")
		r.reload(d, "[metrics]\nlisten = \"127.0.0.1:9469\"")
		h[1].Send(h[1].Report(igmp.ToExclude, group), lab.InVLAN(h[1].Report(igmp.ToExclude, group), 77))
		r.reaches(h[0], group, h[1])
		text := scrape(r)
		r.contains(text, `snoopd_igmp_messages_total{port="p1",type="report",version="3"} 2`, `snoopd_table_entries{table="records"} 2`,
			`snoopd_port_drops_total{port="p0",reason="bad_checksum"} 0`, `snoopd_querier_self{protocol="igmp",vlan="0"} 1`,
			`snoopd_port_frames_total{direction="rx",port="p0"}`)
		r.expect(!strings.Contains(text, `vlan="77"`) && !strings.Contains(text, group.String()), "a host made a label:\n%s", text)
	})
}

func portTables(names ...string) (text string) {
	for _, name := range names {
		text += fmt.Sprintf("[[port]]\nname = %q\n", name)
	}
	return text
}

func TestReload(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		const timers = "[igmp]\nquery_response_interval = \"0.5s\"\n"
		d := r.Run("--config", r.WriteFile("snoopd.toml", timers+portTables("p0", "p1", "p2"))).Settle()
		h[2].Send(h[2].Report(igmp.ToExclude, group2)) // never reported again
		check := h[1].Join(group).Follow(h[0].Stream(group))

		r.reload(d, timers+"robustness = 3\n"+portTables("p3", "p0", "p1", "p2")+"router = \"always\"")
		d.Settle()
		r.reaches(h[0], addr("224.0.0.99"), h[1], h[2], h[3])
		r.reaches(h[0], group, h[1], h[2])
		_, kept := membership(d, "p2", group2)
		r.expect(kept && d.Status().Queriers[0].Robustness == 3, "after the reload: %+v", d.Groups())

		for want, config := range map[string]string{
			"line 3: igmp.quierier: unknown key; did you mean \"querier\"?": timers + "quierier = false\n" + portTables("p0"),
			"nosuch does not exist": timers + portTables("p0", "nosuch"),
		} {
			r.WriteFile("snoopd.toml", config)
			_, err := d.TryCtl("reload")
			r.expect(err != nil && strings.Contains(err.Error(), want) && len(d.Status().Ports) == 4, "a bad file: %v", err)
		}
		r.WriteFile("snoopd.toml", timers+portTables("p0", "p1", "p3"))
		d.Signal(syscall.SIGHUP)
		r.reaches(h[0], addr("224.0.0.99"), h[1], h[3])
		r.until("p2 is let go", func() bool { return r.Link("p2").Attrs().Promisc == 0 })
		check()
	})
}

func TestPatterns(t *testing.T) {
	onOwn(t, func(r *rig) {
		d := r.Run(append(slices.Clone(quick), "--router-port", "veth9", "veth*")...)
		a, b, outsider := r.Host("veth1"), r.Host("veth2"), r.Host("other")
		r.hosts = []*lab.Host{a, b, outsider}
		check := b.Join(group).Follow(a.Stream(group))
		router := r.Host("veth9")
		r.hosts = append(r.hosts, router)
		r.until("veth9 is a router port", func() bool { return d.Port("veth9").Router })
		r.reaches(a, group, b, router)
		r.Delete("veth9")
		r.hosts = r.hosts[:3]
		r.until("veth9 is gone", func() bool { return len(d.Status().Ports) == 2 })

		r.Cable("addressed", r.NewNet(), "eth0")
		r.AddAddress("addressed", "192.0.2.1/24")
		r.Check(r.Netlink.LinkSetName(r.Link("addressed"), "veth7"))
		r.warns(d, "192.0.2.1")

		jumbo := r.NewHost("new")
		jumbo.Plug(r.Net)
		jumbo.SetMTU("eth0", 9000) // too much for XDP
		r.SetUp("new", false)
		r.Check(r.Netlink.LinkSetName(r.Link("new"), "veth3"))
		r.SetUp("veth3", true)
		jumbo.Join(group).Follow(a.Stream(group))
		if r.Datapath == "xdp" {
			r.warns(d, "fell back to tc")
		}
		check()
	})
}

func TestLocalInterface(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		box := r.AsHost("box", "box")
		untouched := r.pristine()
		d := r.Run(append(slices.Clone(quick), "--local", "box", "*")...)
		box.Configure()
		r.hosts = append(r.hosts, box)
		d.Settle()
		r.expect(len(d.Status().Ports) == 4, "ports: %+v", d.Status().Ports)
		box.Transfer(h[0], h[0].IP, 4<<20)
		h[1].Transfer(box, box.IP, 4<<20)
		r.reaches(h[0], group)
		box.Join(group).Follow(h[0].Stream(group))
		h[1].Join(group2).Follow(box.Stream(group2))
		r.reaches(box, group2, h[1])

		d.Stop(syscall.SIGKILL) // it stays, with its address
		d.Launch()
		h[1].Transfer(box, box.IP, 1<<20)
		d.Stop(syscall.SIGTERM)
		_, err := r.Netlink.LinkByName("box")
		r.expect(err != nil, "the local interface was left behind")
		if r.Datapath != "xdp" { // a kill leaves its offloads off
			untouched()
		}
	})
}

func TestFlushGroups(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		h[2].Send(h[2].Report(igmp.ToExclude, group))
		r.reaches(h[0], group, h[1], h[2])
		r.contains(d.Ctl("flush", "groups"), "forgot 2 memberships")
		r.reaches(h[0], group, h[1])
		r.because(d, "p2", false, "flushed", group.String())
		check()
	})
}

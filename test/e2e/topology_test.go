package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"snoopd/test/lab"
)

// iperf runs iperf 2 between two hosts, and fails unless the server loses nothing.
func iperf(r *rig, from, to *lab.Host, g netip.Addr, sourceSpecific bool, prunes func()) {
	args := []string{"-s", "-u", "-B", g.String() + "%eth0", "-w", "2M", "-y", "C"}
	if sourceSpecific {
		args = append(args, "-H", from.IP.String())
	}
	report := r.WriteFile("iperf", "")
	server := exec.Command("sh", "-c", `exec stdbuf -oL iperf "$@" >`+report, "sh")
	server.Args = append(server.Args, args...)
	to.Start(server)
	prunes()
	from.Exec("iperf", "-c", g.String(), "-u", "-T", "4", "-t", "1", "-b", "2M", "-l", "1200")
	r.Eventually(lab.Patience, func() error {
		text, err := os.ReadFile(report)
		// The server's line ends: jitter, lost, total, percentage lost, out of order.
		if f := strings.Split(strings.TrimSpace(string(text)), ","); err != nil || len(f) < 14 || f[10] != "0" || len(f[11]) < 3 {
			return fmt.Errorf("iperf reports %q", text)
		}
		return nil
	})
	r.Check(server.Process.Kill())
}

func TestThreeInARow(t *testing.T) {
	onAll(t, func(r *rig) {
		boxes := []*lab.Net{r.Net, r.NewNet(), r.NewNet()}
		boxes[0].Connect("right", boxes[1], "left")
		boxes[1].Connect("right", boxes[2], "left")
		var daemons []*lab.Daemon
		for i, box := range boxes {
			r.hosts = append(r.hosts, box.Host("p0"))
			daemons = append(daemons, box.Run(append(slices.Clone(quick), "--querier-address", fmt.Sprint("10.0.0.", i+1), "*")...))
		}
		for _, d := range daemons {
			r.until("the first is the querier", func() bool { return d.Status().Queriers[0].Address == addr("10.0.0.1") })
		}
		// The last link carries only what is joined beyond it.
		h, link := slices.Clone(r.hosts), &lab.Host{Net: boxes[2], Name: "last link", Device: "left"}
		trunk := func(g netip.Addr, want bool) {
			r.because(daemons[1], "right", want, "", g.String(), "--source", h[0].IP.String())
			if r.Datapath != "xdp" && !want { // XDP takes frames before any tap
				r.Check(h[0].Probe(g, []*lab.Host{link}))
			}
		}
		trunk(group, false)
		iperf(r, h[0], h[2], group, false, func() { r.reaches(h[0], group, h[2]); trunk(group, true) })
		trunk(group, false)
		iperf(r, h[2], h[0], ssm, true, func() { r.reaches(h[2], ssm, h[0]); r.reaches(h[1], ssm) })
		iperf(r, h[0], h[1], ssm, true, func() { r.reaches(h[0], ssm, h[1]); trunk(ssm, false) })
	})
}

// A VXLAN device has no native XDP, so with xdp it joins late and moves the switch to tc.
func TestOverVXLAN(t *testing.T) {
	onAll(t, func(r *rig) {
		boxes := []*lab.Net{r.Net, r.NewNet()}
		boxes[0].Cable("wan", boxes[1], "wan")
		var daemons []*lab.Daemon
		for i, box := range boxes {
			box.SetMTU("wan", 1600)
			box.AddAddress("wan", fmt.Sprintf("192.0.2.%d/24", i+1))
			box.SetUp("wan", true)
			r.hosts = append(r.hosts, box.Host("p0"), box.Host("p1"))
			daemons = append(daemons, box.Run(append(slices.Clone(quick), "--querier-address", fmt.Sprint("10.0.0.", i+1), "p0",
				"p1", "vx*")...))
			box.Exec(strings.Fields(fmt.Sprintf("ip link add vx0 up mtu 1500 type vxlan id 42 dstport 4789 remote 192.0.2.%d", 2-i))...)
			box.Enlist("vx0")
		}
		r.until("the first is the querier", func() bool { return !daemons[1].Status().Queriers[0].Self })
		h := r.hosts
		iperf(r, h[0], h[2], group, false, func() { r.reaches(h[0], group, h[2]) })
		iperf(r, h[2], h[0], ssm, true, func() { r.reaches(h[2], ssm, h[0]); r.reaches(h[3], ssm) })
		h[0].Transfer(h[2], h[2].IP, 4<<20)
		r.because(daemons[0], "vx0", false, "left", group.String())
		r.Check(h[0].Probe(group, []*lab.Host{{Net: boxes[1], Name: "tunnel", Device: "vx0"}}))
	})
}

// Package e2e runs the real daemon between the kernel's own hosts.
package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/snoop"
	"snoopd/test/lab"
)

var (
	buildDir   string
	binaryPath string
	unusable   error

	everywhere = slices.Concat(lab.Datapaths, lab.BridgeModes)

	addr   = netip.MustParseAddr
	group  = addr("239.1.1.1")
	group2 = addr("239.1.1.2")
	ssm    = addr("232.1.1.1")
	group6 = addr("ff15::101")

	// quick makes a membership interval 3 s, and a leave 0.8 s.
	quick = []string{"--query-interval", "1s", "--query-response-interval", "0.5s", "--last-member-interval", "0.4s"}
	// quiet keeps memberships that were reported once, by raw frames.
	quiet = []string{"--query-response-interval", "0.5s", "--last-member-interval", "0.4s"}
)

const quickGMI = 3 * time.Second

// expiring ends the memberships of hosts that never answer, on a Linux bridge too.
const expiring = "--keep-silent-hosts=false"

func TestMain(m *testing.M) {
	var err error
	buildDir, err = os.MkdirTemp("", "snoopd-e2e")
	if err == nil {
		err = os.Chmod(buildDir, 0o755) // some tests run it as another user
	}
	if err == nil {
		binaryPath, err = lab.Build(buildDir, buildFlags...)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	unusable = lab.Usable()
	code := m.Run()
	_ = os.RemoveAll(buildDir)
	os.Exit(code)
}

// rig is a lab with a namespace for the switch.
type rig struct {
	*lab.Net
	t     *testing.T
	hosts []*lab.Host
	ports []string
}

func needRoot(t *testing.T) {
	t.Helper()
	skipIfLeftOutOfShort(t)
	need(t, unusable)
}

// need skips a test if the machine lacks something. In CI it fails the test.
func need(t *testing.T, lack error) {
	t.Helper()
	if lack == nil {
		return
	}
	if os.Getenv("CI") == "" {
		t.Skip(lack)
	}
	t.Fatal(lack)
}

func newRig(t *testing.T, datapath string) *rig {
	needRoot(t)
	if slices.Contains(lab.BridgeModes, datapath) {
		_, err := exec.LookPath("ip")
		need(t, err)
	}
	t.Parallel()
	admit(t)

	l := lab.New(binaryPath, datapath, func(err error) { t.Fatalf("%v\n%s", err, caller()) })
	t.Cleanup(func() {
		if logs := l.Logs(); t.Failed() || strings.Contains(logs, "DATA RACE") || strings.Contains(logs, "panic") {
			t.Error(logs)
		}
		l.Close()
	})
	return &rig{Net: l.NewNet(), t: t}
}

func on(t *testing.T, datapaths []string, test func(*rig)) {
	t.Parallel()
	for _, datapath := range datapaths {
		t.Run(datapath, func(t *testing.T) { test(newRig(t, datapath)) })
	}
}

// onAll runs a test on each datapath, and in each mode on a Linux bridge.
func onAll(t *testing.T, test func(*rig)) { on(t, everywhere, test) }

// onOwn is for what only a switch of its own does.
func onOwn(t *testing.T, test func(*rig)) { on(t, lab.Datapaths, test) }

func onBridge(t *testing.T, test func(*rig)) { on(t, lab.BridgeModes, test) }

func inPrune(t *testing.T, test func(*rig)) { on(t, []string{"prune"}, test) }

func inKernel(t *testing.T, test func(*rig)) { on(t, lab.Datapaths[:2], test) }

// inEachVersion runs a test with hosts of each IGMP version, on all datapaths.
func inEachVersion(t *testing.T, test func(r *rig, version int)) {
	inEachVersionOn(t, everywhere, test)
}

// inEachVersionOn makes only one level of subtests. Deeper levels start last, and IGMPv1's tests are the longest.
func inEachVersionOn(t *testing.T, datapaths []string, test func(r *rig, version int)) {
	t.Parallel()
	for version := 1; version <= 3; version++ {
		for _, datapath := range datapaths {
			t.Run(fmt.Sprintf("v%d/%s", version, datapath), func(t *testing.T) { test(newRig(t, datapath), version) })
		}
	}
}

// awaitLinkLocal waits until an interface can send from its IPv6 link-local address, as MLD does.
func (r *rig) awaitLinkLocal(n *lab.Net, device string) {
	r.until(device+" has its link-local address", func() bool {
		return strings.Contains(n.Sh("ip -6 addr show -tentative dev "+device), "fe80::")
	})
}

// add makes hosts on the ports p0 and up.
func (r *rig) add(n int) []*lab.Host {
	r.hosts, r.ports = r.Hosts(n)
	return r.hosts
}

func (r *rig) force(version int) {
	for _, h := range r.hosts {
		h.ForceIGMP(version)
	}
}

// start runs the switch on all the rig's ports.
func (r *rig) start(timers []string, args ...string) *lab.Daemon {
	return r.Run(slices.Concat(timers, args, r.ports)...)
}

// startWithout runs the switch on all the rig's ports, where it finds a directory empty.
func (r *rig) startWithout(dir string) *lab.Daemon {
	d := r.NewDaemon(slices.Concat(quiet, r.ports)...)
	d.Wrapper = []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs none "$0" && exec "$@"`, dir}
	return d.Launch()
}

// configured runs the switch on all the rig's ports with a config file.
func (r *rig) configured(timers []string, config string) *lab.Daemon {
	return r.start(timers, "--config", r.WriteFile("snoopd.toml", config))
}

func (r *rig) reload(d *lab.Daemon, config string) {
	r.WriteFile("snoopd.toml", config)
	d.Ctl("reload")
}

// hub puts two hosts behind one new port.
func (r *rig) hub(port string) (a, b *lab.Host) {
	hub := r.NewNet()
	a, b = hub.Host("a"), hub.Host("b")
	r.Connect(port, hub, "up")
	hub.Bridge("mcast_snooping 0", "a", "b", "up")
	hub.SetUp("br0", true)
	r.hosts, r.ports = append(r.hosts, a, b), append(r.ports, port)
	return a, b
}

// reaches waits until what from sends to a group gets to exactly the given hosts.
func (r *rig) reaches(from *lab.Host, to netip.Addr, want ...*lab.Host) {
	r.Eventually(lab.Patience, func() error { return from.Probe(to, r.hosts, want...) })
}

// passes waits until a frame gets unchanged to exactly the given hosts.
func (r *rig) passes(from *lab.Host, frame []byte, want ...*lab.Host) {
	r.passesAs(from, frame, frame, want...)
}

// passesAs is passes for a frame that is changed on its way.
func (r *rig) passesAs(from *lab.Host, frame, changed []byte, want ...*lab.Host) {
	r.Eventually(lab.Patience, func() error { return from.ProbeFrame(frame, changed, r.hosts, want...) })
}

// orFlooded returns the hosts that a report gets to which silences nobody: its routers or, where a Linux bridge carries it, all.
func (r *rig) orFlooded(from *lab.Host, routers ...*lab.Host) []*lab.Host {
	if r.Datapath != "prune" {
		return routers
	}
	return slices.DeleteFunc(slices.Clone(r.hosts), func(h *lab.Host) bool { return h == from })
}

// until waits for a condition.
func (r *rig) until(what string, ok func() bool) {
	r.Eventually(lab.Patience, func() error {
		if !ok() {
			return fmt.Errorf("still waiting until %s", what)
		}
		return nil
	})
}

func (r *rig) expect(ok bool, format string, args ...any) {
	r.t.Helper()
	if !ok {
		r.t.Fatalf(format, args...)
	}
}

func (r *rig) contains(text string, parts ...string) {
	r.t.Helper()
	for _, part := range parts {
		r.expect(strings.Contains(text, part), "%q is not in:\n%s", part, text)
	}
}

func (r *rig) warns(d *lab.Daemon, part string) {
	r.until("status warns of "+part, func() bool { return strings.Contains(strings.Join(d.Status().Warnings, "\n"), part) })
}

func (r *rig) because(d *lab.Daemon, port string, forwarded bool, part string, question ...string) {
	r.Eventually(lab.Patience, func() error {
		if a := d.Why(question...)[port]; a.Forwarded != forwarded || !strings.Contains(a.Reason, part) {
			return fmt.Errorf("why %v: %+v, want %v and %q", question, a, forwarded, part)
		}
		return nil
	})
}

func membership(d *lab.Daemon, port string, g netip.Addr) (snoop.Membership, bool) {
	for _, m := range d.Groups() {
		if m.Port == port && m.Group == g {
			return m, true
		}
	}
	return snoop.Membership{}, false
}

// every sends frames at a steady rate, for at most a minute, until stopped.
func (r *rig) every(period time.Duration, h *lab.Host, frames ...[]byte) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	h.Send(frames...)
	go func() {
		defer close(done)
		for range lab.Ticks(ctx, period, int(time.Minute/period)) {
			h.Send(frames...)
		}
	}()
	stop = func() { cancel(); <-done }
	r.Defer(stop)
	return stop
}

// caller names the lines of the tests that led to a failure inside the lab.
func caller() (lines string) {
	for line := range strings.Lines(string(debug.Stack())) {
		if strings.Contains(line, "_test.go") && !strings.Contains(line, "main_test.go") {
			lines += line
		}
	}
	return lines
}

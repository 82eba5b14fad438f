package bpf

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

const asServiceVariable = "SNOOPD_TEST_AS_SERVICE"

// rerunAsService runs the test again in a new network namespace, with only the packaged service's capabilities.
func rerunAsService(t *testing.T) {
	unit, err := os.ReadFile("../packaging/snoopd.service")
	check(t, err)
	capabilities := "-all"
	for _, name := range regexp.MustCompile(`CAP_(\w+)`).FindAllStringSubmatch(string(unit), -1) {
		capabilities += ",+" + strings.ToLower(name[1])
	}

	cmd := exec.Command("setpriv", "--bounding-set", capabilities, "--inh-caps", "-all", "--no-new-privs",
		os.Args[0], "-test.run", "^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), asServiceVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET}
	output, err := cmd.CombinedOutput()
	if errors.Is(err, unix.EPERM) && os.Getenv("CI") == "" {
		t.Skip("making a network namespace needs root")
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// addXDPPort makes a veth pair, attaches d to one end as a port, and returns the far end.
func addXDPPort(t *testing.T, d *Datapath, port, farMTU int) netlink.Link {
	name := fmt.Sprint("p", port)
	check(t, netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}, PeerName: name + "far"}))
	near, err := netlink.LinkByName(name)
	check(t, err)
	far, err := netlink.LinkByName(name + "far")
	check(t, err)

	tool, err := ethtool.NewEthtool()
	check(t, err)
	defer tool.Close()
	check(t, tool.Change(far.Attrs().Name, map[string]bool{"rx-gro": true})) // a veth takes XDP frames only with GRO
	check(t, netlink.LinkSetMTU(far, farMTU))
	check(t, netlink.LinkSetUp(near))
	check(t, netlink.LinkSetUp(far))

	hook, err := Inspect(near.Attrs().Index)
	check(t, err)
	check(t, hook.AttachXDP(d))
	t.Cleanup(func() { check(t, hook.Close()) })
	check(t, d.SetInterface(port, near.Attrs().Index))
	return far
}

// failingPorts sends large broadcasts into port 0 until the tracer has counted some failures, and returns the
// ports that have any. A veth fails to transmit a frame that exceeds the MTU of its far end.
func failingPorts(t *testing.T, farMTUs []int) (failing []int) {
	d, err := Load("")
	check(t, err)
	t.Cleanup(d.Close)

	var settings fdb.Settings
	var farEnds []netlink.Link
	for port, mtu := range farMTUs {
		far := addXDPPort(t, d, port, mtu)
		t.Cleanup(func() { check(t, netlink.LinkDel(far)) })
		farEnds = append(farEnds, far)
		settings.Active = settings.Active.With(port, true)
		settings.Ports[port].MTU = 1500
	}
	fdb.New(d).SetSettings(settings)
	d.SetXDP(true, fdb.PortSet{})
	check(t, d.TraceXDP())

	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
	check(t, err)
	defer unix.Close(socket)
	sender := farEnds[0].Attrs()
	frame := slices.Concat(net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, sender.HardwareAddr, make([]byte, 1400))

	const enough = 20
	var failures *[fdb.MaxPorts]uint64
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		check(t, unix.Sendto(socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: sender.Index}))
		failures, err = d.XDPFailures()
		check(t, err)
		if slices.Max(failures[:]) >= enough {
			break
		}
	}

	for port, count := range failures {
		if count > 0 {
			failing = append(failing, port)
		}
	}
	return failing
}

func TestTracerCountsWithTheServicesCapabilities(t *testing.T) {
	if os.Getenv(asServiceVariable) == "" {
		rerunAsService(t)
		return
	}
	if has, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_ADMIN, 0, 0, 0); err != nil || has != 0 {
		t.Fatalf("CAP_SYS_ADMIN was not dropped: %v", err)
	}

	for name, c := range map[string]struct {
		farMTUs []int
		want    []int
	}{
		"the only egress port": {farMTUs: []int{1500, 1000}, want: []int{1}},
		"one port of a devmap": {farMTUs: []int{1500, 1500, 1000, 1500}, want: []int{2}},
	} {
		t.Run(name, func(t *testing.T) {
			if diff := cmp.Diff(c.want, failingPorts(t, c.farMTUs)); diff != "" {
				t.Errorf("ports with failures (-want +got):\n%s", diff)
			}
		})
	}
}

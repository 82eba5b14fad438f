package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

func TestInterfaceIsReplacedBetweenTwoLooks(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		elsewhere := r.NewNet()

		d.Signal(syscall.SIGSTOP)
		r.MoveLink("p1", elsewhere)
		elsewhere.MoveLink("p1", r.Net)
		index := r.Link("p2").Attrs().Index
		r.Delete("p2")
		h[2].PlugAt(r.Net, index)
		r.Enlist("p1")
		r.Enlist("p2")
		d.Signal(syscall.SIGCONT)

		h[1].Join(group)
		h[2].Join(group2)
		r.reaches(h[0], group, h[1])
		r.reaches(h[1], group2, h[2])
		r.reaches(h[2], group, h[1])
	})
}

func TestPortIsGivenToAContainerWhileTheDaemonIsDown(t *testing.T) {
	for _, renumbered := range []bool{false, true} {
		t.Run(fmt.Sprint("renumbered ", renumbered), func(t *testing.T) {
			inKernel(t, func(r *rig) {
				h := r.add(3)
				untouched := r.pristine()
				d := r.start(quiet, "--hitless").Settle()
				d.Stop(syscall.SIGTERM)

				container := r.NewNet()
				if renumbered { // p0 then gets the index that p1 has in the switch
					container.Sh(fmt.Sprint("ip link add taken index ", r.Link("p0").Attrs().Index, " type bridge"))
				}
				r.MoveLink("p0", container)
				container.AddAddress("p0", "10.0.0.1/16")
				h[0].Exec("ping", "-c1", "-w10", "10.0.0.1")
				r.Check(h[0].ProbeFrame(broadcastFrom(h[0]), broadcastFrom(h[0]), h))

				r.Run("--hitless", "--state-dir", d.StateDir, "p1", "p2").Stop(syscall.SIGTERM)
				container.MoveLink("p0", r.Net)
				d.Launch().Settle()
				r.passes(h[0], broadcastFrom(h[0]), h[1], h[2])
				r.calm(d, "another XDP")
				d.Ctl("detach")
				r.expect(!strings.Contains(r.Sh("ip link"), "PROMISC"), "%s", r.Sh("ip link"))
				if !renumbered {
					untouched()
				}
			})
		})
	}
}

func TestPortThatComesBackIsPutBack(t *testing.T) {
	withAndWithoutHitless(t, func(r *rig, hitless string) {
		h := r.add(3)
		untouched := r.pristine()
		d := r.start(quiet, hitless).Settle()

		container := r.NewNet()
		r.MoveLink("p1", container)
		r.MoveLink("p2", container)
		r.until("they are missed", func() bool { return d.Port("p1").State == "missing" && d.Port("p2").State == "missing" })
		d.Ctl("ports", "del", "p2")
		container.MoveLink("p2", r.Net)
		container.MoveLink("p1", r.Net)

		r.passes(h[1], broadcastFrom(h[1]), h[0])
		r.calm(d, "another XDP")
		d.Ctl("detach")
		untouched()
	})
}

func TestStartOnSomePortsOfAStoppedSwitchEndsThatSwitch(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		first := "tc"
		if r.Datapath == "xdp" {
			first = "xdp"
		}

		mode := r.Datapath
		r.Datapath = first
		r.start(quiet, "--hitless").Stop(syscall.SIGTERM)
		r.Datapath = mode

		d := r.Run("p0", "p1", "p2").Settle()
		r.passes(h[3], broadcastFrom(h[3]))
		r.passes(h[0], broadcastFrom(h[0]), h[1], h[2])

		d.Stop(syscall.SIGKILL)
		r.expect(!strings.Contains(r.Sh("ip link"), "PROMISC"), "%s", r.Sh("ip link"))
	})
}

func TestUntaggedVLANChangesToOneThatWasTagged(t *testing.T) {
	onOwn(t, func(r *rig) {
		const config = "[[port]]\nname = 'p1'\nvlan = %d\ntagged = [%d]\n[[port]]\nname = 'p*'\nvlan = 20"
		h := r.add(3)
		d := r.configured(quiet, fmt.Sprintf(config, 10, 20)).Settle()
		viewer := h[1].Join(group)
		r.reaches(h[0], group)

		r.reload(d, fmt.Sprintf(config, 20, 10))
		check := viewer.Follow(h[0].Stream(group))
		d.Settle()
		check()
		r.reaches(h[0], group, h[1])
	})
}

func TestGuestThatSendsOnlyUnicastMigrates(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.add(3)
		r.start(quiet).Settle()
		guest := []byte{2, 0, 0, 9, 9, 9}
		h[1].Send(lab.Ethernet(h[0].MAC, guest, experimental, nil))
		time.Sleep(3 * time.Second) // the start's queries are over
		h[2].Tap()

		h[2].Send(lab.Ethernet(h[0].MAC, guest, experimental, nil))
		r.until("its new port is queried", func() bool {
			return len(h[2].Tap().Controls(func(c lab.Control) bool { return c.Kind == igmp.Query })) > 0
		})
	})
}

func TestShapingThroughAnIFBIsNamed(t *testing.T) {
	withAndWithoutHitless(t, func(r *rig, hitless string) {
		r.add(2)
		d := r.start(quiet, hitless).Settle()
		r.Sh("ip link add shaper up type ifb")
		r.addFilter("p0", "protocol all u32 match u32 0 0 action mirred egress redirect dev shaper")
		r.warns(d, "sends its frames through shaper, and those are not switched")
	})
}

func TestFilterInASharedBlockIsNamed(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(2)
		r.Sh("ip link add sink type bridge")
		r.Sh("tc qdisc add dev p0 ingress_block 7 clsact")
		d := r.start(quiet).Settle()
		r.calm(d, "tc filter")

		r.Sh("tc filter add block 7 protocol all u32 match u32 0 0 action mirred egress redirect dev sink")
		r.warns(d, "it is in a shared block")
		r.passes(h[1], broadcastFrom(h[1]), h[0])
	})
}

// withOwnStateDir starts a hitless switch whose state directory is a mount of its own.
// It returns a function that runs a shell command with that as $0.
func (r *rig) withOwnStateDir() (d *lab.Daemon, shell func(string)) {
	d = r.NewDaemon(slices.Concat(quiet, r.ports, []string{"--hitless"})...)
	r.Check(os.Mkdir(d.StateDir, 0o700))

	holder := r.WriteFile("holder", "")
	r.Start(exec.Command("unshare", "--mount", "sh", "-c",
		`mount -t tmpfs -o size=64k state "$0" && echo $$ >"$1" && exec sleep 300`, d.StateDir, holder))
	r.until("it is mounted", func() bool { return strings.HasSuffix(r.ReadFile("holder"), "\n") })

	pid, err := strconv.Atoi(strings.TrimSpace(r.ReadFile("holder")))
	r.Check(err)
	d.Wrapper = []string{"nsenter", "--mount=" + filepath.Join("/proc", strconv.Itoa(pid), "ns/mnt")}
	return d.Launch().Settle(), func(line string) { r.Exec(append(slices.Clone(d.Wrapper), "sh", "-c", line, d.StateDir)...) }
}

func TestEditThatCannotBeSavedIsRefused(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(2)
		d, shell := r.withOwnStateDir()
		d.Ctl("ports", "add", "p0", "--isolated")

		shell(`head -c 100000 /dev/zero >"$0/filler"; true`)
		_, err := d.TryCtl("ports", "add", "p1", "--isolated")
		r.contains(fmt.Sprint(err), "nothing was changed", "no space left")
		r.passes(h[0], broadcastFrom(h[0]), h[1])
	})
}

func TestStateInAReadOnlyDirectoryIsNotTrusted(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		d, shell := r.withOwnStateDir()
		shell(`until test -e "$0/current" && mount -o remount,ro "$0"; do sleep 0.1; done`)

		h[1].Send(h[1].Report(igmp.ToExclude, group)) // and never again
		r.reaches(h[0], group, h[1])
		d.Stop(syscall.SIGKILL)
		r.expect(len(d.Launch().Status().Flooding) > 0, "the restart does not flood")
	})
}

func TestBridgeWithoutMembersLogsNothing(t *testing.T) {
	onBridge(t, func(r *rig) {
		d := r.start(quick)
		time.Sleep(quickGMI)
		r.expect(!strings.Contains(d.Log(), "WARN") && len(d.Status().Warnings) == 0, "%s", d.Log())
	})
}

func TestNamesThatAreNotUTF8StayApart(t *testing.T) {
	onAll(t, func(r *rig) {
		r.hosts = []*lab.Host{r.Host("p0"), r.Host("p\xfe"), r.Host("p\xff")}
		h := r.hosts
		d := r.Run(append(slices.Clone(quiet), "p\xfe", "p?")...).Settle()

		h[1].Join(group)
		r.reaches(h[0], group, h[1])
		r.because(d, "p%fe", true, "joined", group.String())
		r.because(d, "p%ff", false, "nobody", group.String(), "--port", "p%ff")
	})
}

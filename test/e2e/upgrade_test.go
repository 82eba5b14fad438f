package e2e

import (
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

const (
	// firstRelease wrote version 1 of state.json, and of the undo record in a tc filter's name.
	firstRelease = "13ecd2e"
	// secondRelease wrote version 1 of ports.json, of undo.json, and of a bridge's altname and marker file.
	secondRelease = "474c446"
)

// releases builds each release's binary once.
var releases = map[string]func() (string, error){firstRelease: buildOnce(firstRelease), secondRelease: buildOnce(secondRelease)}

func buildOnce(commit string) func() (string, error) {
	return sync.OnceValues(func() (string, error) { return lab.BuildCommit(filepath.Join(buildDir, commit), commit) })
}

// upgrade is a rig that runs a release, until now stops that and starts today's binary.
type upgrade struct {
	*rig
	today string
	stop  syscall.Signal
}

// upgrades runs a test on each datapath, for a release that is stopped and for one that is killed.
func upgrades(t *testing.T, release string, datapaths []string, test func(upgrade)) {
	t.Parallel()
	for _, stop := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(stop.String(), func(t *testing.T) {
			on(t, datapaths, func(r *rig) {
				old, err := releases[release]()
				r.Check(err)

				u := upgrade{rig: r, today: r.Binary, stop: stop}
				r.Binary = old
				test(u)
			})
		})
	}
}

func (u upgrade) now(d *lab.Daemon) {
	d.Stop(u.stop)
	u.Binary = u.today
	d.Launch().Settle()
	time.Sleep(3 * time.Second) // past the end of any flood
}

func TestHitlessUpgradeFromTheFirstRelease(t *testing.T) {
	upgrades(t, firstRelease, lab.Datapaths[:2], hitlessUpgrade)
}

func TestHitlessUpgradeFromTheSecondRelease(t *testing.T) {
	upgrades(t, secondRelease, lab.Datapaths[:2], hitlessUpgrade)
}

func hitlessUpgrade(r upgrade) {
	h := r.add(5)
	sender, viewer, silent, idle, router := h[0], h[1], h[2], h[3], h[4]
	untouched := r.pristine()
	d := r.start(quiet, "--hitless", "--local", "box").Settle()
	router.Send(router.Query(routerAddress, time.Minute))
	silent.Send(silent.Report(igmp.ToExclude, group), silent.Report(igmp.ToExclude, group6)) // never reported again
	d.Ctl("groups", "add", group2.String(), idle.Name)
	stream := sender.Stream(group)
	checks := []func(){viewer.Join(group).Follow(stream), idle.Listen(idle.IP).Follow(sender.Stream(idle.IP))}
	r.reaches(sender, group, viewer, silent, router)
	from, before := stream.Sent(), d.Groups()

	r.saved(d)
	r.now(d)

	to := stream.Sent()
	for _, check := range checks {
		check()
	}
	for _, host := range []*lab.Host{silent, router} {
		r.Eventually(lab.Patience, func() error { return host.Tap().Whole(stream, from, to) })
	}
	r.expect(len(before) == 4, "before the upgrade: %+v", before)
	for _, m := range before {
		_, kept := membership(d, m.Port, m.Group)
		r.expect(kept, "%+v was lost", m)
	}
	r.reaches(sender, group, viewer, silent, router)
	r.reaches(sender, group6, silent, router) // whose port is an uplink

	d.Ctl("detach")
	r.Check(d.Wait())
	r.Check(sender.Probe(group, h))
	untouched()
}

func TestUpgradeKeepsEditedPorts(t *testing.T) {
	upgrades(t, secondRelease, []string{"tc"}, func(r upgrade) {
		h := r.add(3)
		d := r.Run(append(slices.Clone(quiet), "--hitless", "p0", "p1")...).Settle()
		d.Ctl("ports", "add", "p2")
		d.Ctl("ports", "del", "p1")
		check := h[2].Join(group).Follow(h[0].Stream(group))

		r.saved(d)
		r.now(d)

		check()
		r.passes(h[0], broadcastFrom(h[0]), h[2])
	})
}

func TestUpgradeOnABridge(t *testing.T) {
	upgrades(t, secondRelease, lab.BridgeModes, func(r upgrade) {
		h := r.bridged(4, "")
		sender, viewer, viewer6, idle := h[0], h[1], h[2], h[3]
		local := r.box()
		before := r.settingsOfBridge()

		d := r.start(quiet).Settle()
		stream := sender.Stream(group)
		checks := []func(){
			viewer.Join(group).Follow(stream),
			local.Join(group).Follow(stream),
			viewer6.Join(group6).Follow(local.Stream(group6)),
			idle.Listen(idle.IP).Follow(sender.Stream(idle.IP)),
		}
		r.reaches(sender, group, viewer)

		r.now(d)

		for _, check := range checks {
			check()
		}
		r.reaches(sender, group, viewer)

		// After a kill, only the release's altname knows that the bridge had snooping on.
		d.Stop(syscall.SIGTERM)
		after := r.settingsOfBridge()
		r.expect(after == before, "before:\n%s\nafter:\n%s", before, after)
	})
}

func TestDetachAfterTheSecondReleaseWasKilled(t *testing.T) {
	onBridge(t, func(r *rig) {
		r.bridged(2, "")
		before := r.settingsOfBridge()

		today := r.Binary
		old, err := releases[secondRelease]()
		r.Check(err)
		r.Binary = old
		d := r.start(quick)
		d.Stop(syscall.SIGKILL)
		r.expect(r.bridgeHas("mcast_snooping 0"), "the release has left the snooping on")

		r.Binary = today
		r.contains(d.Ctl("detach", "--state-dir", d.StateDir), "put back br0")
		r.expect(r.settingsOfBridge() == before, "before:\n%s\nafter:\n%s", before, r.settingsOfBridge())
	})
}

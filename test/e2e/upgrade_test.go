package e2e

import (
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// firstRelease wrote version 1 of the state file and of the undo record.
const firstRelease = "13ecd2e"

var buildFirstRelease = sync.OnceValues(func() (string, error) {
	return lab.BuildCommit(filepath.Join(buildDir, firstRelease), firstRelease)
})

func TestHitlessUpgradeFromTheFirstRelease(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(sig.String(), func(t *testing.T) {
			inKernel(t, func(r *rig) {
				old, err := buildFirstRelease()
				r.Check(err)
				h := r.add(5)
				sender, viewer, silent, idle, router := h[0], h[1], h[2], h[3], h[4]
				untouched := r.pristine()
				today := r.Binary
				r.Binary = old
				d := r.start(quiet, "--hitless", "--local", "box").Settle()
				router.Send(router.Query(routerAddress, time.Minute))
				silent.Send(silent.Report(igmp.ToExclude, group), silent.Report(igmp.ToExclude, group6)) // never reported again
				d.Ctl("groups", "add", group2.String(), idle.Name)
				stream := sender.Stream(group)
				checks := []func(){viewer.Join(group).Follow(stream), idle.Listen(idle.IP).Follow(sender.Stream(idle.IP))}
				r.reaches(sender, group, viewer, silent, router)
				from, before := stream.Sent(), d.Groups()

				r.saved(d)
				d.Stop(sig)
				r.Binary = today
				d.Launch().Settle()
				time.Sleep(3 * time.Second) // past the end of any flood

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
				r.reaches(sender, group6, silent)

				d.Ctl("detach")
				r.Check(d.Wait())
				r.Check(sender.Probe(group, h))
				untouched()
			})
		})
	}
}

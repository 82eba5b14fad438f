package e2e

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// saved waits until the state holds every forwarding entry.
func (r *rig) saved(d *lab.Daemon) {
	r.until("the state is saved", func() bool { _, err := os.Stat(d.StateDir + "/current"); return err == nil })
}

func TestHitlessRestart(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(5)
		untouched := r.pristine()
		d := r.start(quiet, "--hitless").Settle()
		h[4].Send(h[4].Query(addr("10.0.0.1"), time.Minute))
		h[2].Send(h[2].Report(igmp.ToExclude, group)) // never reported again
		d.Ctl("groups", "add", group2.String(), "p3")
		stream := h[0].Stream(group)
		checks := []func(){h[1].Join(group).Follow(stream), h[4].Listen(h[4].IP).Follow(h[0].Stream(h[4].IP))}
		r.reaches(h[0], group, h[1], h[2], h[4])
		from, unwanted := stream.Sent(), h[3].Tap().Count(stream)
		before, _ := membership(d, "p2", group)

		upgrade := filepath.Join(r.Dir, "snoopd-next")
		r.Exec("cp", r.Binary, upgrade)
		for i, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL} {
			r.saved(d)
			d.Stop(sig)
			r.Check(h[0].Probe(group, h, h[1], h[2], h[4]))
			r.expect(r.Link("p0").Attrs().RawFlags&unix.IFF_PROMISC != 0, "p0 is no longer promiscuous")
			late := h[3].Join(addr("239.3.3.3"))
			if i == 2 {
				r.Binary = upgrade
			}
			d.Launch()
			r.reaches(h[0], addr("239.3.3.3"), h[3], h[4])
			late.Leave()
			r.reaches(h[0], addr("239.3.3.3"), h[4])
		}
		to := stream.Sent()
		for _, check := range checks {
			check()
		}
		r.Eventually(lab.Patience, func() error { return h[2].Tap().Whole(stream, from, to) })
		after, _ := membership(d, "p2", group)
		q := d.Status().Queriers[0]
		r.expect(after.Expires < before.Expires && after.Expires > 30 && q.Address == addr("10.0.0.1") && q.Interval == 60,
			"%+v, %+v", after, q)
		r.expect(h[3].Tap().Count(stream) == unwanted, "the restarts flooded the stream")
		r.reaches(h[0], group2, h[3], h[4])

		d.Ctl("detach")
		r.Check(d.Wait())
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil))
		untouched()
	})
}

func TestJoinJustBeforeAKill(t *testing.T) {
	inShort(t)
	inKernel(t, func(r *rig) {
		h := r.add(3)
		d := r.start(nil, "--hitless").Settle()
		r.saved(d)
		check := h[1].Join(group).Follow(h[0].Stream(group))
		d.Stop(syscall.SIGKILL)
		d.Launch().Settle()
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestOrphanFloodsAndDetach(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		untouched := r.pristine()
		d := r.start(quick, "--hitless", "--local", "box").Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		d.Stop(syscall.SIGKILL)
		r.Check(h[0].Probe(group, h, h[1]))
		r.reaches(h[0], group, h[1], h[2])
		r.passes(h[2], h[2].Report(igmp.ToExclude, group2), h[0], h[1])
		late := h[2].Join(ssm, h[0]).Follow(h[0].Stream(ssm))

		d.Launch().Settle()
		r.reaches(h[0], group, h[1])
		check()
		late()
		d.Stop(syscall.SIGKILL)
		r.contains(d.Ctl("detach", "--state-dir", d.StateDir), "put back box, p0, p1, p2")
		r.Check(h[0].Probe(group, h))
		untouched()
		r.contains(d.Ctl("detach", "--state-dir", d.StateDir), "nothing was attached")
	})
}

func TestJoinDuringALongPauseOutlastsIt(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(4)
		d := r.start(rare, "--hitless").Settle()
		r.reaches(h[0], group)
		d.Signal(syscall.SIGSTOP)
		r.reaches(h[0], group, h[1], h[2], h[3])
		check := h[1].Join(group).Follow(h[0].Stream(group))
		time.Sleep(200 * time.Millisecond) // its reports are over
		d.Signal(syscall.SIGCONT)
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestPlainStartTakesOverFromHitless(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		untouched := r.pristine()
		first := "xdp"
		if r.Datapath != "xdp" {
			first = "tc"
		}
		hitless := r.start(quick, "--hitless", "--datapath", first)
		hitless.Stop(syscall.SIGKILL)
		// Without p2, which the new process must put back.
		r.Run("--hitless", "--datapath", "tc", "--state-dir", hitless.StateDir, "p0", "p1").Stop(syscall.SIGKILL)
		d := r.Run("p0", "p1").Settle()
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil), h[1])
		d.Stop(syscall.SIGTERM)
		untouched()
	})
}

func TestUnusableState(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quick, "--hitless").Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		file := d.StateDir + "/state.json"
		for warning, spoil := range map[string]func(string) string{
			"damaged":      func(s string) string { return s[:len(s)/2] },
			"checksum":     func(s string) string { return strings.Replace(s, "p1", "p2", 1) },
			"newer format": func(s string) string { return strings.Replace(s, `"version":1`, `"version":99`, 1) },
		} {
			d.Stop(syscall.SIGTERM)
			text, err := os.ReadFile(file)
			r.Check(err)
			r.Check(os.WriteFile(file, []byte(spoil(string(text))), 0o600))
			r.warns(d.Launch(), warning)
			aside, err := os.ReadFile(file + ".unusable")
			r.expect(err == nil && string(aside) == spoil(string(text)), "the file was not set aside: %v", err)
			d.Settle()
		}
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestFullDisk(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		d := r.NewDaemon(slices.Concat(quick, r.ports, []string{"--hitless"})...)
		r.Check(os.Mkdir(d.StateDir, 0o700))
		// The mount is private to the daemon, and ends with it.
		d.Wrapper = []string{"unshare", "--mount", "sh", "-c",
			`mount -t tmpfs -o size=16k full "$0" && head -c 16384 /dev/zero >"$0/filler" && exec "$@"`, d.StateDir}
		r.warns(d.Launch().Settle(), "no space left")
		h[1].Join(group)
		r.reaches(h[0], group, h[1])
		r.Check(os.Remove(filepath.Join("/proc", strconv.Itoa(d.Process.Pid), "root", d.StateDir, "filler")))
		r.until("the warning ends", func() bool { return !strings.Contains(d.Ctl("status"), "no space left") })
	})
}

// unitSetting returns a setting of the shipped service.
func unitSetting(r *rig, key string) string {
	unit, err := os.ReadFile("../../packaging/snoopd.service")
	r.Check(err)
	_, rest, found := strings.Cut(string(unit), "\n"+key+"=")
	r.expect(found, "the unit does not set %s", key)
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// The daemon runs with the unit's capabilities, signals and notification socket.
func TestAsAService(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		untouched := r.pristine()
		manager, err := net.ListenPacket("unixgram", r.Dir+"/notify")
		r.Check(err)
		defer manager.Close()
		hears := func(want string) {
			r.Check(manager.SetReadDeadline(time.Now().Add(lab.Patience)))
			for buf, n := make([]byte, 256), 0; string(buf[:n]) != want; {
				n, _, err = manager.ReadFrom(buf)
				r.Check(err)
			}
		}
		needed := strings.Fields(unitSetting(r, "CapabilityBoundingSet"))
		only := func(capabilities []string) []string {
			return without("-all," + strings.ReplaceAll(strings.ToLower(strings.Join(capabilities, ",")), "cap_", "+"))
		}
		for i, name := range needed {
			r.refuses(name, append(only(slices.Delete(slices.Clone(needed), i, i+1)), r.Binary, "run", "--socket", r.Dir+"/s",
				"--socket-group", "4242", "--datapath", r.Datapath, "p0")...)
		}

		d := r.NewDaemon(slices.Concat(quick, r.ports, []string{"--hitless", "--local", "box"})...)
		d.Wrapper = append([]string{"env", "NOTIFY_SOCKET=" + r.Dir + "/notify", "WATCHDOG_USEC=3000000"}, only(needed)...)
		d.Launch()
		hears("READY=1")
		hears("WATCHDOG=1")
		hears("WATCHDOG=1")
		h[2].Join(group)
		check := h[1].Join(group).Follow(h[0].Stream(group))
		go func() { // keep the socket from filling
			for buf := make([]byte, 256); manager.SetReadDeadline(time.Time{}) == nil; {
				_, _, _ = manager.ReadFrom(buf)
			}
		}()
		d.Stop(unix.SignalNum(unitSetting(r, "RestartKillSignal")))
		d.Launch().Settle()
		check()
		d.Stop(unix.SignalNum(unitSetting(r, "KillSignal")))
		r.Check(h[0].Probe(group, h))
		untouched()
	})
}

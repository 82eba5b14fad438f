package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/test/lab"
)

// record starts a command that writes a capture to a file, and returns the function that ends it.
func (r *rig) record(cmd *exec.Cmd, file string) (stop func()) {
	r.Start(cmd)
	r.until("the capture has begun", func() bool {
		info, err := os.Stat(file)
		return err == nil && info.Size() > 0
	})
	return func() {
		r.Check(cmd.Process.Signal(syscall.SIGINT))
		r.Check(cmd.Wait())
	}
}

// tshark returns a line of fields for each frame that passes a filter.
func (r *rig) tshark(file, filter string, fields ...string) string {
	args := []string{"-r", file, "-Y", filter, "-T", "fields", "-E", "separator=/s"}
	for _, field := range append([]string{"frame.interface_name", "frame.packet_flags_direction"}, fields...) {
		args = append(args, "-e", field)
	}
	out, err := exec.Command("tshark", args...).Output()
	r.Check(err)
	return strings.NewReplacer("0x00000001", "in", "0x00000002", "out").Replace(string(out))
}

type replayed struct {
	Groups   []snoop.Membership
	Findings []string
}

func (r *rig) replay(args ...string) (result replayed) {
	r.Check(json.Unmarshal([]byte(r.Exec(append([]string{r.Binary, "replay", "--json"}, args...)...)), &result))
	return result
}

func table(groups []snoop.Membership) (rows []string) {
	for _, g := range groups {
		rows = append(rows, fmt.Sprint(g.VLAN, g.Group, g.Port, g.Mode, g.Sources, g.Blocked))
	}
	return rows
}

func TestCaptureReplaysToTheLiveTable(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		h[3].ForceIGMP(2)
		d := r.start(quick, "--router-port", "p0")
		live, cooked := r.Dir+"/live.pcapng", r.Dir+"/cooked.pcap"
		stop := r.record(d.Command("capture", "-w", live), live)
		stopTcpdump := r.record(exec.Command("tcpdump", "-Z", "root", "-U", "--immediate-mode", "-i", "any", "-w", cooked), cooked)
		h[1].Join(group)
		h[1].Join(group6)
		h[2].Join(ssm, h[0])
		h[3].Join(group2)
		leaving := h[2].Join(group)
		r.reaches(h[0], group, h[1], h[2])
		leaving.Leave()
		r.reaches(h[0], group, h[1])
		time.Sleep(quickGMI + time.Second)
		want := table(d.Groups())
		stop()
		stopTcpdump()
		past := r.Dir + "/past.pcapng"
		d.Ctl("capture", "--past", "-w", past)

		for _, file := range []string{live, past} {
			got := r.replay(file)
			r.expect(len(want) == 4 && slices.Equal(table(got.Groups), want) && len(got.Findings) == 0,
				"%s: %+v, want %v", file, got, want)
			r.contains(r.tshark(file, "igmp.record_type == 3", "ip.src"), "p2 in 10.0.0.13\np0 out 10.0.0.13\n")
			r.contains(r.tshark(file, "igmp.type == 0x11 && igmp.maddr == 239.1.1.1"), "p2 out")
			bad := r.tshark(file, "_ws.malformed || _ws.expert.severity == error")
			r.expect(bad == "", "tshark finds fault with: %s", bad)
		}
		got := r.replay(cooked)
		r.expect(len(got.Groups) == len(want) && len(got.Findings) == 0, "tcpdump's: %+v, want %v", got, want)
		got = r.replay(live, "--config", r.WriteFile("other.toml", "[[port]]\nname = 'p3'\ndeny = ['239.1.1.2']"))
		r.expect(len(got.Groups) == len(want)-1, "under a config: %+v", got)
	})
}

func TestCaptureOfData(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quick).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		h[0].Stream(group2)
		r.every(20*time.Millisecond, h[2], lab.InVLAN(h[2].Data(group, 1000), 7))

		file := r.Dir + "/data.pcapng"
		r.Check(os.WriteFile(file, []byte(d.Ctl("capture", "--data", group.String(), "-c", "100", "-w", "-")), 0o600))
		frames := r.tshark(file, "udp", "ip.dst", "frame.cap_len", "vlan.id")
		r.contains(frames, "p0 in 239.1.1.1 60 \np1 out 239.1.1.1 60 \n", "p2 in 239.1.1.1 1018 7\n")
		r.expect(!strings.Contains(frames, group2.String()), "another group was captured")
		text := d.Ctl("capture", "--data", "--port", "p0", "-c", "50")
		r.contains(text, "p0     in   10.0.0.11 > 239.1.1.2  UDP port 5004, 60 bytes")
		r.expect(!strings.Contains(text, "p1"), "another port was captured:\n%s", text)
		check()
	})
}

func TestNoisyPortDoesNotPushOutThePast(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet, "--router-port", "p0").Settle()
		h[1].Send(h[1].Report(igmp.ToExclude, group))
		for some := range slices.Chunk(lab.Groups(addr("239.2.0.0"), 5000), 100) {
			for _, g := range some {
				h[2].Send(h[2].Report(igmp.ToExclude, g))
			}
			time.Sleep(5 * time.Millisecond)
		}
		r.until("the last is remembered", func() bool { return strings.Contains(d.Ctl("capture", "--past"), "239.2.19.135") })
		past := d.Ctl("capture", "--past")
		r.contains(past, "p1     in   10.0.0.12  IGMPv3 report: joins 239.1.1.1, any source  -> p0")
		r.expect(strings.Count(past, "\n") < 1000, "%d messages are remembered", strings.Count(past, "\n"))
	})
}

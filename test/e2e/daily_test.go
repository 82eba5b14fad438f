package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/test/lab"
)

func (r *rig) shows(text string, present, absent string) {
	r.t.Helper()
	r.expect(strings.Contains(text, present) && !strings.Contains(text, absent), "want %q and not %q in:\n%s", present, absent, text)
}

func TestSelections(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		d := r.configured(quick, "[[port]]\nname = 'p[01]'\nvlan = 10\n[[port]]\nname = 'p[23]'\nvlan = 20").Settle()
		m := r.monitor(d, "--port", "p3")
		h[1].Join(group).Follow(h[0].Stream(group))
		h[3].Join(ssm, h[2]).Follow(h[2].Stream(ssm))
		h[3].Join(group2).Block(h[2])
		r.sees(m, snoop.EventJoin, "p3", "")
		r.expect(!m.saw(snoop.EventJoin, "p1", ""), "the monitor shows another port")
		r.until("the block is taken", func() bool { return strings.Contains(d.Ctl("groups"), "all but 10.0.0.13") })
		for command, want := range map[string][2]string{
			"groups 239.1.1.1":        {"any source", "232.1.1.1"},
			"mdb 232.0.0.0/8":         {"only 10.0.0.13", "239.1.1"},
			"groups --vlan 20":        {"239.1.1.2", "239.1.1.1"},
			"groups --port p[01]":     {"239.1.1.1", "p3"},
			"ports --vlan 20":         {"p2", "p1"},
			"ports --port p1,p2":      {"p2", "p0"},
			"fdb --vlan 10":           {"p0", "p2"},
			"fdb --port p2":           {"p2", "p0"},
			"why 239.1.1.1 --port p1": {"p1  yes", "p2"},
			"top --count 1 --vlan 20": {"232.1.1.1", "239.1.1.1"},
			"top --count 1 --port p1": {"239.1.1.1", "232.1.1.1"},
		} {
			r.shows(d.Ctl(strings.Fields(command)...), want[0], want[1])
		}
		hosts := d.Ctl("groups", "--hosts", "239.1.1.1")
		r.expect(strings.Count(hosts, "\n") == 2 && strings.Contains(hosts, h[1].MAC.String()), "with hosts:\n%s", hosts)
		_, err := d.TryCtl("groups", "--port", "p9")
		r.expect(err != nil && strings.Contains(err.Error(), "p9 is not a port"), "an unknown port: %v", err)
	})
}

func TestStatusOfAHundredVLANsFitsAScreen(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		d := r.configured(quiet, "[[port]]\nname = 'p*'\ntagged = ['101-200']")
		for vlan := range uint16(100) {
			query := igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: time.Second}
			h[0].Send(lab.InVLAN(h[0].Message(addr(fmt.Sprintf("10.%d.0.1", vlan)), query), 101+vlan))
		}
		r.until("the router is known in all", func() bool { return strings.Contains(d.Ctl("status"), "p0 (IGMP, VLANs 101-200)") })
		text := d.Ctl("status")
		r.expect(strings.Count(text, "\n") <= 24, "status:\n%s", text)
	})
}

func TestSocketGroup(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.add(2)
		r.Check(os.Chmod(r.Dir, 0o755))
		d := r.configured(quick, "socket_group = '4242'")
		as := func(gid uint32, line string) string {
			cmd := d.Command(strings.Fields(line)...)
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534, Groups: []uint32{gid}}}
			out, err := cmd.CombinedOutput()
			return fmt.Sprint(string(out), err)
		}
		for _, line := range []string{"status", "groups", "ports", "fdb", "why 239.1.1.1 --look 0", "top --count 1", "capture --past"} {
			r.shows(as(4242, line), "<nil>", "denied")
		}
		for _, line := range []string{"flush", "reload", "detach", "groups add 239.1.1.1 p0", "ports del p0", "capture --data -c 1"} {
			r.contains(as(4242, line), "may only look")
		}
		r.contains(as(4243, "status"), "permission denied", "socket_group")
		r.reload(d, "")
		r.contains(as(4242, "status"), "permission denied")
	})
}

// terminal is a tmux session of 80 by 24.
type terminal struct{ *rig }

func (t terminal) tmux(args ...string) string {
	out, err := exec.Command("tmux", append([]string{"-f", "/dev/null", "-S", t.Dir + "/tmux"}, args...)...).CombinedOutput()
	if err != nil {
		t.Check(fmt.Errorf("tmux %v: %w: %s", args, err, out))
	}
	return string(out)
}

// after sends keys in one write, and waits until the screen has all the parts.
func (t terminal) after(keys string, parts ...string) (screen string) {
	t.tmux("send-keys", "-l", keys)
	t.Eventually(lab.Patience, func() error {
		screen = t.tmux("capture-pane", "-p")
		for _, part := range parts {
			if !strings.Contains(screen, part) {
				return fmt.Errorf("after %q, %q is not in:\n%s", keys, part, screen)
			}
		}
		return nil
	})
	return screen
}

func TestTopInATerminal(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		for i := 3; i < 30; i++ {
			r.Connect(fmt.Sprint("p", i), r.NewNet(), "eth0")
			r.ports = append(r.ports, fmt.Sprint("p", i))
		}
		d := r.start(quiet).Settle()
		groups := lab.Groups(addr("239.2.0.1"), 300)
		h[1].Send(h[1].Report(igmp.ToExclude, groups[149]))
		var frames [][]byte
		for _, g := range groups {
			frames = append(frames, h[0].Data(g, 100))
		}
		for i := 0; i < len(frames); i += 100 {
			r.every(300*time.Millisecond, h[0], frames[i:i+100]...)
		}
		h[2].Stream(groups[200])

		screen := terminal{r}
		screen.tmux("new-session", "-d", "-x", "80", "-y", "24", strings.Join(d.Command("top").Args, " ")+"; echo ended $?; sleep 60")
		r.Defer(func() { screen.tmux("kill-server") })
		r.shows(screen.after("", "streams: 301", "1/301", "<"+strings.Repeat(".", 29)), "239.2.0.1 ", "more ports")
		screen.after("jjj\x1b[B\x1b[Bk", "5/301", "239.2.0.5 from")
		screen.after("G", "301/301", "239.2.1.44 from")
		screen.after("s", "sort (rate)", "1/301", "239.2.0.201 from 10.0.0.13 on p2")
		screen.after("/0.150\r", "1/1", "<#", "goes to p1")
		screen.after("/p2q\x7f\r", "1/1", "/p2 ")
		screen.after("q", "ended 0")
	})
}

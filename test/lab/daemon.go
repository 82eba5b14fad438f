package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Patience is how long the lab waits for what should take a moment, on a busy machine.
const Patience = 20 * time.Second

// statusTimeout is how long `snoopd status` waits for an answer.
const statusTimeout = 10 * time.Second

// Daemon is a running snoopd.
type Daemon struct {
	*Net
	Socket, StateDir string
	Process          *os.Process
	// Wrapper is a command to run snoopd under, such as setpriv.
	Wrapper []string

	args    []string
	logFile string
	exited  chan error
}

// NewDaemon prepares `snoopd run` with the lab's datapath, unless args name one.
func (n *Net) NewDaemon(args ...string) *Daemon {
	base := filepath.Join(n.Dir, fmt.Sprint("snoopd", len(n.daemons)))
	d := &Daemon{Net: n, Socket: base + ".sock", StateDir: base + ".state", logFile: base + ".log"}
	switch {
	case n.OnBridge() && !slices.Contains(args, "--bridge"):
		args = append(n.bridgePorts(args), "--bridge", "br0", "--bridge-mode", n.Datapath)
	case !n.OnBridge() && !slices.Contains(args, "--datapath") && n.Datapath != "":
		args = append(slices.Clone(args), "--datapath", n.Datapath)
	}
	d.args = slices.Concat([]string{"run", "--socket", d.Socket, "--state-dir", d.StateDir}, args)
	n.daemons = append(n.daemons, d)
	return d
}

// OnBridge reports whether the lab's datapath is one of BridgeModes.
func (l *Lab) OnBridge() bool { return slices.Contains(BridgeModes, l.Datapath) }

// Enlist puts a new port in the bridge, if the lab is on one. Otherwise a pattern is to take it.
func (n *Net) Enlist(port string) {
	if n.OnBridge() {
		n.Check(n.Netlink.LinkSetMaster(n.Link(port), n.Link("br0")))
	}
}

// bridgePorts puts the ports among the arguments in the bridge br0, and returns the other arguments.
func (n *Net) bridgePorts(args []string) (flags []string) {
	if _, err := n.Netlink.LinkByName("br0"); err != nil {
		n.Bridge("")
	}
	links, err := n.Netlink.LinkList()
	n.Check(err)
	for i, arg := range args {
		isValue := i > 0 && strings.HasPrefix(args[i-1], "--") && !strings.Contains(args[i-1], "=") && args[i-1] != "--hitless"
		if isValue || strings.HasPrefix(arg, "--") {
			flags = append(flags, arg)
			continue
		}
		for _, link := range links {
			if bridge.Matches(arg, link.Attrs().Name) && link.Type() == "veth" {
				n.Enlist(link.Attrs().Name)
			}
		}
	}
	n.SetUp("br0", true)
	return flags
}

// Run starts snoopd and waits until it switches.
func (n *Net) Run(args ...string) *Daemon { return n.NewDaemon(args...).Launch() }

// Launch starts the daemon, or starts it again, and waits until it switches.
func (d *Daemon) Launch() *Daemon {
	log, err := os.OpenFile(d.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	d.Check(err)
	defer log.Close()
	command := slices.Concat(d.Wrapper, []string{d.Binary}, d.args)
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	d.Start(cmd)
	exited := make(chan error, 1)
	d.Process, d.exited = cmd.Process, exited
	go func() { exited <- cmd.Wait() }()
	d.Eventually(3*Patience, func() error {
		if len(exited) > 0 {
			d.fail(fmt.Errorf("snoopd ended: %w\n%s", <-exited, d.Log()))
		}
		_, err := d.askStatus()
		return err
	})
	return d
}

// Signal sends a signal.
func (d *Daemon) Signal(sig syscall.Signal) { d.Check(d.Process.Signal(sig)) }

// Stop sends a signal and waits for the end, which must be clean unless it is SIGKILL.
func (d *Daemon) Stop(sig syscall.Signal) {
	d.Signal(sig)
	if err := d.Wait(); sig != syscall.SIGKILL {
		d.Check(err)
	}
}

// Wait returns how the daemon ended.
func (d *Daemon) Wait() error {
	select {
	case err := <-d.exited:
		return err
	case <-time.After(3 * Patience):
		d.fail(fmt.Errorf("snoopd does not end\n%s", d.Log()))
		return nil
	}
}

// Log returns what the daemon has printed.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(d.logFile) // empty before the first start
	return string(text)
}

// Logs returns the logs of all the lab's daemons.
func (l *Lab) Logs() (all string) {
	for i, d := range l.daemons {
		all += fmt.Sprintf("--- snoopd %d\n%s", i, d.Log())
	}
	return all
}

// Command prepares a command against the daemon. It runs outside the daemon's namespace.
func (d *Daemon) Command(args ...string) *exec.Cmd {
	return exec.Command(d.Binary, append(slices.Clone(args), "--socket", d.Socket)...)
}

// TryCtl runs a command against the daemon. The error holds its standard error.
func (d *Daemon) TryCtl(args ...string) (string, error) {
	var stderr strings.Builder
	cmd := d.Command(args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%v: %w: %s", args, err, &stderr)
	}
	return string(out), err
}

// Ctl is TryCtl for a command that must succeed.
func (d *Daemon) Ctl(args ...string) string {
	out, err := d.TryCtl(args...)
	d.Check(err)
	return out
}

// Status returns what `snoopd status --json` prints.
func (d *Daemon) Status() bridge.Status {
	status, err := d.askStatus()
	d.Check(err)
	return status
}

// askStatus uses the control socket directly. Tests poll the status, and a process for each poll would keep a core busy.
func (d *Daemon) askStatus() (bridge.Status, error) {
	conn, err := net.Dial("unix", d.Socket)
	if err != nil {
		return bridge.Status{}, err
	}
	defer conn.Close()

	if err := conn.SetDeadline(time.Now().Add(statusTimeout)); err != nil {
		return bridge.Status{}, err
	}
	if _, err := fmt.Fprintln(conn, `{"command":"status"}`); err != nil {
		return bridge.Status{}, err
	}

	var reply struct {
		Status bridge.Status
		Error  string
	}
	if err := json.NewDecoder(conn).Decode(&reply); err != nil {
		return bridge.Status{}, fmt.Errorf("status: %w", err)
	}
	if reply.Error != "" {
		return bridge.Status{}, fmt.Errorf("status: %s", reply.Error)
	}
	return reply.Status, nil
}

// Port returns a port's row of the status.
func (d *Daemon) Port(name string) bridge.Port {
	for _, p := range d.Status().Ports {
		if p.Name == name {
			return p
		}
	}
	return bridge.Port{}
}

// Table returns a table's size.
func (d *Daemon) Table(name string) snoop.Usage {
	tables := d.Status().Tables
	return tables[slices.IndexFunc(tables, func(u snoop.Usage) bool { return u.Table == name })]
}

// Groups returns `snoopd groups`.
func (d *Daemon) Groups() []snoop.Membership {
	var reply struct{ Groups []snoop.Membership }
	d.Check(json.Unmarshal([]byte(d.Ctl("groups", "--json")), &reply))
	return reply.Groups
}

// MACs returns `snoopd fdb`.
func (d *Daemon) MACs() []bridge.MAC {
	var reply struct{ FDB []bridge.MAC }
	d.Check(json.Unmarshal([]byte(d.Ctl("fdb", "--json")), &reply))
	return reply.FDB
}

// Why returns `snoopd why`, by port.
func (d *Daemon) Why(args ...string) map[string]bridge.Answer {
	var reply struct{ Ports []bridge.Answer }
	d.Check(json.Unmarshal([]byte(d.Ctl(append([]string{"why", "--json", "--look", "0.3s"}, args...)...)), &reply))
	answers := map[string]bridge.Answer{}
	for _, a := range reply.Ports {
		answers[a.Port] = a
	}
	return answers
}

// Settle waits until every port is up and none is flooded.
func (d *Daemon) Settle() *Daemon {
	d.Eventually(Patience, func() error {
		st := d.Status()
		if len(st.Flooding) > 0 || slices.ContainsFunc(st.Ports, func(p bridge.Port) bool { return !p.Up }) {
			return fmt.Errorf("a port is down or flooded: %v", st.Flooding)
		}
		return nil
	})
	return d
}

// ProcStatus returns a field of /proc/PID/status, such as VmRSS in KiB.
func (d *Daemon) ProcStatus(field string) int {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Process.Pid))
	d.Check(err)
	_, rest, _ := strings.Cut(string(text), "\n"+field+":")
	n, err := strconv.Atoi(strings.Fields(rest)[0])
	d.Check(err)
	return n
}

// CPU returns the processor time that the daemon's threads have used.
func (d *Daemon) CPU() (total time.Duration) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", d.Process.Pid)) // the pattern is valid
	for _, file := range files {
		if text, err := os.ReadFile(file); err == nil {
			ns, _ := strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)
			total += time.Duration(ns)
		}
	}
	return total
}

// Package lab builds networks of namespaces and veths, with the kernel's own
// hosts and real snoopd processes. Its namespaces have no names, so they end
// with the process, and it touches no interface outside them.
package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Datapaths lists the datapaths.
var Datapaths = []string{"xdp", "tc", "packet"}

// BridgeModes can stand in a datapath's place. Run then puts the ports in a Linux bridge, and snoops on that.
var BridgeModes = []string{"forward", "prune"}

// Lab is one network. Errors go to the function given to New, which does not return.
type Lab struct {
	Binary   string
	Datapath string
	Dir      string

	fail     func(error)
	mu       sync.Mutex
	cleanups []func()
	hosts    int
	daemons  []*Daemon
}

// New returns an empty lab that runs binary on a datapath.
func New(binary, datapath string, fail func(error)) *Lab {
	l := &Lab{Binary: binary, Datapath: datapath, fail: fail}
	var err error
	l.Dir, err = os.MkdirTemp("", "snoopd-lab")
	l.Check(err)
	l.Defer(func() { _ = os.RemoveAll(l.Dir) })
	return l
}

// Usable returns an error unless this process may make namespaces.
func Usable() error {
	cmd := exec.Command("true")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET}
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("cannot make a network namespace, which needs root: %w", err)
	}
	return nil
}

// Check fails the lab on an error.
func (l *Lab) Check(err error) {
	if err != nil {
		l.fail(err)
	}
}

// Defer has Close run f.
func (l *Lab) Defer(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, f)
}

// Close ends all that the lab started.
func (l *Lab) Close() {
	l.mu.Lock()
	cleanups := l.cleanups
	l.cleanups = nil
	l.mu.Unlock()
	for _, f := range slices.Backward(cleanups) {
		f()
	}
}

// Eventually fails the lab unless check returns nil in time.
func (l *Lab) Eventually(limit time.Duration, check func() error) {
	deadline := time.Now().Add(limit)
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		late := time.Now().After(deadline)
		err := check()
		if err == nil {
			return
		}
		if late {
			l.fail(fmt.Errorf("after %v: %w", limit, err))
		}
		time.Sleep(pause)
	}
}

// WriteFile writes a file in the lab's directory and returns its path.
func (l *Lab) WriteFile(name, text string) string {
	path := filepath.Join(l.Dir, name)
	l.Check(os.WriteFile(path, []byte(text), 0o644))
	return path
}

// ReadFile reads a file in the lab's directory.
func (l *Lab) ReadFile(name string) string {
	text, err := os.ReadFile(filepath.Join(l.Dir, name))
	l.Check(err)
	return string(text)
}

// Net is a network namespace.
type Net struct {
	*Lab
	Netlink *netlink.Handle
	handle  netns.NsHandle
}

// NewNet makes a namespace.
func (l *Lab) NewNet() *Net {
	n := l.enter(netns.New)
	n.SetUp("lo", true)
	for _, key := range []string{"ipv4/conf/%s/rp_filter", "ipv6/conf/%s/accept_dad", "ipv6/conf/%s/router_solicitations"} {
		n.Sysctl(fmt.Sprintf(key, "all"), "0")
		n.Sysctl(fmt.Sprintf(key, "default"), "0")
	}
	return n
}

// NetOf returns the namespace of a process that a runtime has started for the lab.
func (l *Lab) NetOf(pid int) *Net {
	return l.enter(func() (netns.NsHandle, error) {
		handle, err := netns.GetFromPid(pid)
		if err != nil {
			return handle, err
		}
		return handle, netns.Set(handle)
	})
}

// enter takes a function that moves its thread to a namespace.
func (l *Lab) enter(move func() (netns.NsHandle, error)) *Net {
	n := &Net{Lab: l}
	l.Check(elsewhere(func() (err error) {
		n.handle, err = move()
		if err == nil {
			n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		}
		return err
	}))
	l.Defer(func() {
		n.Netlink.Close()
		_ = n.handle.Close()
	})
	return n
}

// Path names the namespace to other programs.
func (n *Net) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.handle) }

// elsewhere runs f, which may change the thread's namespace, and changes it back.
func elsewhere(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer home.Close()
	err = f()
	if lost := netns.Set(home); lost != nil {
		return lost // the thread stays locked, and ends with the goroutine
	}
	runtime.UnlockOSThread()
	return err
}

// Do runs f inside the namespace. Sockets and processes that it makes stay there.
func (n *Net) Do(f func() error) {
	n.Check(elsewhere(func() error {
		if err := netns.Set(n.handle); err != nil {
			return err
		}
		return f()
	}))
}

// Start starts a process inside the namespace. Close kills it.
func (n *Net) Start(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	n.Do(cmd.Start)
	n.Defer(func() {
		_ = cmd.Process.Kill() // it may have ended
		_, _ = cmd.Process.Wait()
	})
}

// Try runs a command inside the namespace, for at most a minute, and returns all that it prints.
func (n *Net) Try(command ...string) (string, error) {
	var out strings.Builder
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdout, cmd.Stderr = &out, &out
	n.Start(cmd)
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	err := cmd.Wait()
	return out.String(), err
}

// Exec is Try for a command that must succeed.
func (n *Net) Exec(command ...string) string {
	out, err := n.Try(command...)
	if err != nil {
		n.fail(fmt.Errorf("%v: %w: %s", command, err, out))
	}
	return out
}

// Sh is Exec for a line of words.
func (n *Net) Sh(line string) string { return n.Exec(strings.Fields(line)...) }

// Sysctl sets a key under /proc/sys/net.
func (n *Net) Sysctl(key, value string) {
	n.Do(func() error { return os.WriteFile("/proc/sys/net/"+key, []byte(value), 0) })
}

// Link looks an interface up.
func (n *Net) Link(name string) netlink.Link {
	link, err := n.Netlink.LinkByName(name)
	if err != nil {
		n.fail(fmt.Errorf("%s: %w", name, err))
	}
	return link
}

// SetUp brings an interface up or down.
func (n *Net) SetUp(name string, up bool) {
	if up {
		n.Check(n.Netlink.LinkSetUp(n.Link(name)))
	} else {
		n.Check(n.Netlink.LinkSetDown(n.Link(name)))
	}
}

// SetMTU sets an interface's MTU.
func (n *Net) SetMTU(name string, mtu int) { n.Check(n.Netlink.LinkSetMTU(n.Link(name), mtu)) }

// Delete removes an interface.
func (n *Net) Delete(name string) { n.Check(n.Netlink.LinkDel(n.Link(name))) }

// AddAddress gives an interface an address such as 10.0.0.1/24.
func (n *Net) AddAddress(name, prefix string) {
	address, err := netlink.ParseAddr(prefix)
	n.Check(err)
	address.Flags = unix.IFA_F_NODAD
	n.Check(n.Netlink.AddrAdd(n.Link(name), address))
}

// Offloads turns an interface's features on or off, by their kernel names.
func (n *Net) Offloads(name string, on bool, features ...string) {
	n.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		change := map[string]bool{}
		for _, f := range features {
			change[f] = on
		}
		return tool.Change(name, change)
	})
}

// FaceXDP sets a veth up as the far end of an XDP port must be.
func (n *Net) FaceXDP(name string) {
	n.Offloads(name, true, "rx-gro")
	n.Offloads(name, false, "tx-checksum-ip-generic", "tx-vlan-hw-insert", "tx-vlan-stag-hw-insert")
}

// Cable joins two namespaces with a veth pair, both ends down.
func (n *Net) Cable(name string, other *Net, otherName string) { n.cableAt(0, name, other, otherName) }

func (n *Net) cableAt(index int, name string, other *Net, otherName string) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.Index = index
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = otherName, netlink.NsFd(other.handle)
	n.Check(n.Netlink.LinkAdd(veth))
}

// MoveLink moves an interface to another namespace, and brings it up there.
func (n *Net) MoveLink(name string, to *Net) {
	n.Check(n.Netlink.LinkSetNsFd(n.Link(name), int(to.handle)))
	to.SetUp(name, true)
}

// Adopt moves an interface of a test VM into the namespace, under a new name.
func (n *Net) Adopt(link netlink.Link, name string) {
	n.Check(netlink.LinkSetNsFd(link, int(n.handle)))
	n.Check(n.Netlink.LinkSetName(n.Link(link.Attrs().Name), name))
}

// Connect joins a switch's port to another switch.
func (n *Net) Connect(port string, other *Net, otherPort string) {
	n.Cable(port, other, otherPort)
	if n.Datapath == "xdp" {
		other.FaceXDP(otherPort)
	}
	n.SetUp(port, true)
	other.SetUp(otherPort, true)
}

// Bridge makes a Linux bridge br0 of the ports, with options as `ip link` takes them.
func (n *Net) Bridge(options string, ports ...string) {
	for _, key := range []string{"iptables", "ip6tables", "arptables"} {
		n.Do(func() error {
			_ = os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-"+key, []byte("0"), 0) // only with br_netfilter
			return nil
		})
	}

	// A querier floods for the response time that it finds as it starts, so it starts last.
	const querier = "mcast_querier 1"
	n.Sh("ip link add br0 type bridge " + strings.Replace(options, querier, "", 1))
	if strings.Contains(options, querier) {
		n.Sh("ip link set br0 type bridge " + querier)
	}

	bridge := n.Link("br0")
	for _, port := range ports {
		n.Check(n.Netlink.LinkSetMaster(n.Link(port), bridge))
	}
}

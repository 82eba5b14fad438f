package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/names"
)

// Notes holds copies of the interfaces' undo records, by index, in case their tc filters are removed.
type Notes map[int]string

func (n Notes) inspect(l Link) (*bpf.Hook, error) {
	hook, err := bpf.Inspect(l.Index)
	if err == nil {
		hook.Recall(n[l.Index], l.XDPProgram, l.Promisc)
	}
	return hook, err
}

// Leftover is an interface on which the programs of a stopped, hitless switch are forwarding.
type Leftover struct {
	Port  string
	Owner string
	XDP   bool
}

// FindLeftovers returns them by index. It claims nothing, and needs no privilege.
func FindLeftovers(former Notes) (map[int]Leftover, error) {
	links, err := listLinks()
	found := map[int]Leftover{}
	for index, l := range links {
		hook, gone := former.inspect(l)
		if gone == nil && hook.Note.Owner != "" && !isHeld(l) {
			found[index] = Leftover{Port: links.portName(l), Owner: hook.Note.Owner, XDP: hook.OwnsXDP(l.XDPProgram)}
		}
	}
	return found, err
}

func isHeld(l Link) bool {
	conn, err := net.DialUnix("unixgram", nil, lockOf(l))
	if err == nil {
		_ = conn.Close() // nothing was sent
	}
	return err == nil
}

// portName names the inner end of a local interface by the outer one.
func (ls Links) portName(l Link) string {
	if ls.IsLocal(l) {
		return ls[l.Peer].Name
	}
	return l.Name
}

// PutBackLeftovers puts back the interfaces that no daemon holds, and whose
// programs' owner is selected. It returns their names as ports.
func PutBackLeftovers(former Notes, selected func(owner string) bool) (ports []string, _ error) {
	links, err := listLinks()
	for _, l := range links {
		h, unavailable := Hold(l, links.IsLocal(l), former)
		if unavailable != nil {
			continue
		}
		owner := cmp.Or(h.FormerOwner, h.Hook.Note.Bridge)
		if (h.Hook.Inherited() || owner != "") && selected(owner) {
			ports = append(ports, links.portName(l))
			err = errors.Join(err, h.PutBack())
		}
		err = errors.Join(err, h.Release())
	}
	slices.SortFunc(ports, names.Compare)
	return ports, err
}

// Namespace identifies the process's network namespace, by its inode.
func Namespace() uint64 { return inode("/proc/self/ns/net") }

func inode(path string) uint64 {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return 0
	}
	return st.Ino
}

// InNamespace runs f in another network namespace, if something still holds that.
func InNamespace(id uint64, f func() error) error {
	path := findNamespace(id)
	if path == "" {
		return nil
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends here
		ns, err := netns.GetFromPath(path)
		if err == nil {
			err = errors.Join(netns.Set(ns), ns.Close())
		}
		if err != nil {
			done <- fmt.Errorf("enter the switch's network namespace %s: %w", path, err)
			return
		}
		done <- f()
	}()
	return <-done
}

func findNamespace(id uint64) string {
	for _, pattern := range []string{"/run/netns/*", "/run/docker/netns/*", "/proc/[0-9]*/ns/net", "/proc/[0-9]*/fd/*"} {
		paths, _ := filepath.Glob(pattern) // the patterns are valid
		for _, path := range paths {
			target, notLink := os.Readlink(path)
			if target == fmt.Sprintf("net:[%d]", id) || notLink != nil && inode(path) == id {
				return path
			}
		}
	}
	return ""
}

package farend

import (
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Namespace is a network namespace.
type Namespace struct {
	Name      string // as `ip netns` lists it, if it does
	Processes []int  // that run in it

	file *os.File // nil for the command's own
}

// namespaceOf returns the namespace of a process.
func namespaceOf(pid int) (*Namespace, error) {
	// Any user may compare these files, which are different ones in each namespace.
	theirs, err := os.Stat(fmt.Sprintf("/proc/%d/net/dev", pid))
	if err != nil {
		return nil, err
	}
	if ours, err := os.Stat("/proc/thread-self/net/dev"); err == nil && os.SameFile(ours, theirs) {
		return &Namespace{}, nil
	}

	file, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", pid))
	return &Namespace{file: file}, err
}

// Do runs f in the namespace. f finds the namespace's /proc/net under /proc/thread-self.
func (n *Namespace) Do(f func() error) error {
	if n.file == nil {
		return f()
	}

	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so no other goroutine gets the thread
		if err := unix.Setns(int(n.file.Fd()), unix.CLONE_NEWNET); err != nil {
			done <- err
			return
		}
		done <- f()
	}()
	return <-done
}

func (n *Namespace) close() {
	if n != nil && n.file != nil {
		_ = n.file.Close() // several ends may share it
	}
}

// findNamespaces gives each end its namespace. The keys are the IDs that the calling thread's namespace has for the others.
func findNamespaces(wanted map[int][]*End, search Search) {
	if len(wanted) == 0 {
		return
	}
	if os.Geteuid() == 0 {
		for _, ends := range wanted {
			for _, end := range ends {
				end.Blindness = "the namespace at the veth's far end was not found"
			}
		}
	}

	processes := processesByNamespace()
	tried := map[uint64]bool{}
	for c := range candidates(processes, search) {
		if tried[c.inode] {
			continue
		}

		file, err := os.OpenFile(c.path, os.O_RDONLY|unix.O_NONBLOCK, 0)
		if err != nil {
			continue
		}
		tried[c.inode] = true

		id, err := netlink.GetNetNsIdByFd(int(file.Fd()))
		if err != nil || wanted[id] == nil {
			_ = file.Close() // it was only opened
			continue
		}

		namespace := &Namespace{Name: c.name, Processes: processes[c.inode], file: file}
		for _, end := range wanted[id] {
			end.Namespace = namespace
		}

		delete(wanted, id)
		if len(wanted) == 0 {
			return
		}
	}
}

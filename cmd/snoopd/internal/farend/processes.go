package farend

import (
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// candidate is a way to open a network namespace.
type candidate struct {
	path  string
	inode uint64
	name  string
}

// candidates yields the machine's namespaces, the named ones first. One may come more than once.
func candidates(processes map[uint64][]int, search Search) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		mounts, _ := filepath.Glob("/run/netns/*") // the pattern is valid
		for _, path := range mounts {
			var st unix.Stat_t
			if unix.Stat(path, &st) == nil && !yield(candidate{path, st.Ino, filepath.Base(path)}) {
				return
			}
		}

		for inode, pids := range processes {
			if !yield(candidate{path: fmt.Sprintf("/proc/%d/ns/net", pids[0]), inode: inode}) {
				return
			}
		}

		if search == Quick {
			return
		}
		for _, pid := range allProcesses() {
			for path, inode := range openFiles(pid, "net") {
				if !yield(candidate{path: path, inode: inode}) {
					return
				}
			}
		}
	}
}

// allProcesses returns the process IDs, in order.
func allProcesses() (pids []int) {
	entries, _ := os.ReadDir("/proc") // without it nothing is found
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}

	slices.Sort(pids)
	return pids
}

// processesByNamespace returns the processes that this user may inspect, by the inode of their network namespace.
func processesByNamespace() map[uint64][]int {
	processes := map[uint64][]int{}
	for _, pid := range allProcesses() {
		if inode, ok := inodeAt(fmt.Sprintf("/proc/%d/ns/net", pid), "net"); ok {
			processes[inode] = append(processes[inode], pid)
		}
	}
	return processes
}

// openFiles yields the path and the inode of each file of one kind, "net" or "socket", that a process has open.
func openFiles(pid int, kind string) iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		dir := fmt.Sprintf("/proc/%d/fd/", pid)
		entries, _ := os.ReadDir(dir) // the process may have ended, or be another user's

		for _, entry := range entries {
			if inode, ok := inodeAt(dir+entry.Name(), kind); ok && !yield(dir+entry.Name(), inode) {
				return
			}
		}
	}
}

// inodeAt reads a link such as "socket:[4711]". It does not follow the link, which could lead to a file system that hangs.
func inodeAt(path, kind string) (inode uint64, ok bool) {
	target, _ := os.Readlink(path)
	number, isKind := strings.CutPrefix(target, kind+":[")
	inode, err := strconv.ParseUint(strings.TrimSuffix(number, "]"), 10, 64)
	return inode, isKind && err == nil
}

// Owners names the processes that have sockets open. The zero Owners is ready.
type Owners struct {
	bySocket map[uint64]int
	searched map[int]bool
}

// Of returns such as "vlc (pid 4388)" for a socket of a namespace, or "a program" if none is found.
func (o *Owners) Of(socket uint64, in *Namespace) string {
	pid, found := o.search(socket, in.Processes)
	if !found {
		pid, found = o.search(socket, allProcesses())
	}

	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	if !found || err != nil {
		return "a program"
	}
	return fmt.Sprintf("%s (pid %d)", strings.TrimSuffix(string(name), "\n"), pid)
}

func (o *Owners) search(socket uint64, pids []int) (pid int, found bool) {
	if o.searched == nil {
		o.bySocket = map[uint64]int{}
		o.searched = map[int]bool{}
	}

	for _, pid := range pids {
		if o.bySocket[socket] != 0 {
			break
		}
		if o.searched[pid] {
			continue
		}

		o.searched[pid] = true
		for _, inode := range openFiles(pid, "socket") {
			o.bySocket[inode] = pid
		}
	}

	pid, found = o.bySocket[socket]
	return pid, found
}

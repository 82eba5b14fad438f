package netdev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace identifies the process's network namespace, by its inode.
func Namespace() uint64 { return inode("/proc/self/ns/net") }

func inode(path string) uint64 {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return 0
	}
	return st.Ino
}

// InNamespace runs f in another network namespace. It does nothing if the namespace is gone.
func InNamespace(id uint64, f func() error) error {
	path := findNamespace(id)
	if path == "" {
		return nil
	}

	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		if err := enter(path); err != nil {
			done <- fmt.Errorf("enter the switch's network namespace %s: %w", path, err)
			return
		}
		done <- f()
	}()
	return <-done
}

func enter(path string) error {
	ns, err := netns.GetFromPath(path)
	if err != nil {
		return err
	}
	return errors.Join(netns.Set(ns), ns.Close())
}

// findNamespace returns the path of a mount, a process or an open file that keeps the namespace alive.
func findNamespace(id uint64) string {
	for _, pattern := range []string{"/run/netns/*", "/run/docker/netns/*", "/proc/[0-9]*/ns/net", "/proc/[0-9]*/fd/*"} {
		paths, _ := filepath.Glob(pattern) // the patterns are valid
		for _, path := range paths {
			if isNamespace(path, id) {
				return path
			}
		}
	}
	return ""
}

func isNamespace(path string, id uint64) bool {
	target, err := os.Readlink(path)
	if err != nil { // a mount is no symbolic link
		return inode(path) == id
	}
	return target == fmt.Sprintf("net:[%d]", id)
}

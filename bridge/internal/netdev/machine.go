package netdev

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine is what is observed of this machine, where that decides what a driver can do.
type Machine struct {
	Kernel Version
	CPUs   int // one more than the highest number of a CPU that is online
}

// Version is the version of a Linux kernel.
type Version struct{ Major, Minor int }

// Before reports whether v is older than other.
func (v Version) Before(other Version) bool {
	if v.Major != other.Major {
		return v.Major < other.Major
	}
	return v.Minor < other.Minor
}

// ObserveMachine reads the kernel's version and the number of CPUs.
func ObserveMachine() Machine {
	return Machine{Kernel: kernelVersion(), CPUs: cpuCount()}
}

// kernelVersion returns the zero Version, which counts as the oldest, if the kernel does not tell.
func kernelVersion() (v Version) {
	var name unix.Utsname
	if unix.Uname(&name) != nil {
		return Version{}
	}

	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &v.Major, &v.Minor)
	return v
}

func cpuCount() int {
	text, _ := os.ReadFile("/sys/devices/system/cpu/online") // as in "0-3,8"
	online := strings.TrimSpace(string(text))

	last, err := strconv.Atoi(online[strings.LastIndexAny(online, ",-")+1:])
	if err != nil {
		return runtime.NumCPU()
	}
	return last + 1
}

package netdev

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine is what is observed of the machine.
type Machine struct {
	Kernel Version
	CPUs   int // one more than the highest number of a CPU that is online
}

// Version is that of a kernel.
type Version struct{ Major, Minor int }

// Before reports whether v is the older.
func (v Version) Before(o Version) bool {
	return v.Major < o.Major || v.Major == o.Major && v.Minor < o.Minor
}

// ObserveMachine looks at the machine.
func ObserveMachine() Machine {
	box := Machine{CPUs: runtime.NumCPU()}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &box.Kernel.Major, &box.Kernel.Minor) // else the oldest
	}
	text, _ := os.ReadFile("/sys/devices/system/cpu/online") // as in "0-3,8"
	online := strings.TrimSpace(string(text))
	if last, err := strconv.Atoi(online[strings.LastIndexAny(online, ",-")+1:]); err == nil {
		box.CPUs = last + 1
	}
	return box
}

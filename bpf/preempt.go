package bpf

import (
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// spareEntries is SPARE_ENTRIES in maps.h.
const spareEntries = 8

// borrowedMaps are the per-CPU arrays whose entries a program must have to itself. See borrow.h.
var borrowedMaps = []string{kernelMapFlows, kernelMapListeners, kernelMapSnapshots, kernelMapSightingScratch}

// guardAgainstPreemption has the programs mark the entries that they use.
func guardAgainstPreemption(spec *ebpf.CollectionSpec) error {
	for _, name := range borrowedMaps {
		spec.Maps[name].MaxEntries += spareEntries
	}
	return spec.Variables[kernelVarPreemptible].Set(true)
}

func kernelPreemptsPrograms() bool {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	return preemptsPrograms(unix.ByteSliceToString(name.Release[:]), unix.ByteSliceToString(name.Version[:]))
}

// preemptsPrograms takes `uname -r` and `uname -v`. Before Linux 6.18, PREEMPT_RT has a lock for each CPU around the programs.
func preemptsPrograms(release, version string) bool {
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // every release starts so

	hasLock := major < 6 || (major == 6 && minor < 18)
	return strings.Contains(version, "PREEMPT_RT") && !hasLock
}

package bridge

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// capability is one of Linux's capabilities(7).
type capability struct {
	number int
	name   string
}

var (
	capNetRaw   = capability{number: unix.CAP_NET_RAW, name: "CAP_NET_RAW"}
	capNetAdmin = capability{number: unix.CAP_NET_ADMIN, name: "CAP_NET_ADMIN"}
	capBPF      = capability{number: unix.CAP_BPF, name: "CAP_BPF"}
	capPerfmon  = capability{number: unix.CAP_PERFMON, name: "CAP_PERFMON"}

	// capsKernel is what the datapaths in the kernel need, beside CAP_NET_RAW.
	capsKernel = []capability{capNetAdmin, capBPF, capPerfmon}
)

// capabilitySet is a process's capabilities, as capget(2) returns them.
type capabilitySet [2]unix.CapUserData

func (s capabilitySet) has(number int) bool {
	const wordBits = 32
	bit := uint32(1) << (number % wordBits)
	return s[number/wordBits].Effective&bit != 0
}

// grants is has, but knows that CAP_SYS_ADMIN includes CAP_BPF and CAP_PERFMON.
func (s capabilitySet) grants(c capability) bool {
	if s.has(c.number) {
		return true
	}
	return (c == capBPF || c == capPerfmon) && s.has(unix.CAP_SYS_ADMIN)
}

// lacking returns the names of those capabilities that the process does not have.
func lacking(caps ...capability) string {
	var own capabilitySet
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &own[0]) != nil {
		return "" // the call that needs a capability will then say so
	}

	var names []string
	for _, c := range caps {
		if !own.grants(c) {
			names = append(names, c.name)
		}
	}
	return strings.Join(names, ", ")
}

// checkCapabilities returns an error if the process lacks a capability that no datapath of the config can do without.
func checkCapabilities(cfg Config) error {
	needed := []capability{capNetRaw}
	switch {
	case cfg.Datapath == XDP, cfg.Datapath == TC, cfg.Bridge != "":
		needed = append(needed, capsKernel...)
	case cfg.Local != "":
		needed = append(needed, capNetAdmin)
	}

	if names := lacking(needed...); names != "" {
		return fmt.Errorf("permission denied: the process lacks %s; run snoopd as root, or grant that", names)
	}
	return nil
}

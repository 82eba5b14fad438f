package bridge

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

type capability struct {
	bit  int
	name string
}

var (
	capNetRaw   = capability{bit: unix.CAP_NET_RAW, name: "CAP_NET_RAW"}
	capNetAdmin = capability{bit: unix.CAP_NET_ADMIN, name: "CAP_NET_ADMIN"}
	capBPF      = capability{bit: unix.CAP_BPF, name: "CAP_BPF"}
	capPerfmon  = capability{bit: unix.CAP_PERFMON, name: "CAP_PERFMON"}
	capsKernel  = []capability{capNetAdmin, capBPF, capPerfmon}
)

// lacking returns the names of those capabilities that the process does not have.
func lacking(caps ...capability) string {
	var data [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]) != nil {
		return "" // then the call that needs one will say so
	}
	has := func(bit int) bool { return data[bit/32].Effective>>(bit%32)&1 != 0 }
	var names []string
	for _, c := range caps {
		implied := (c == capBPF || c == capPerfmon) && has(unix.CAP_SYS_ADMIN)
		if !has(c.bit) && !implied {
			names = append(names, c.name)
		}
	}
	return strings.Join(names, ", ")
}

func checkCapabilities(cfg Config) error {
	need := []capability{capNetRaw}
	if cfg.Datapath == XDP || cfg.Datapath == TC || cfg.Bridge != "" {
		need = append(need, capsKernel...)
	} else if cfg.Local != "" {
		need = append(need, capNetAdmin)
	}
	if names := lacking(need...); names != "" {
		return fmt.Errorf("permission denied: the process lacks %s; run snoopd as root, or grant that", names)
	}
	return nil
}

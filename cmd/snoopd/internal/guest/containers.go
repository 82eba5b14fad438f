package guest

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/prometheus/procfs"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/docker"
	"snoopd/cmd/snoopd/internal/farend"
)

// readContainers names the containers that Docker, or Podman's service, lists. It knows them by their MAC addresses.
func (d *Directory) readContainers(ctx context.Context, ends []farend.End, seen map[string]string, learned func() []bridge.MAC) {
	elsewhere := map[string]bool{}
	for _, end := range ends {
		if end.IsElsewhere {
			elsewhere[end.Port] = true
		}
	}
	if len(elsewhere) == 0 { // a request may start a runtime that systemd keeps the socket of
		return
	}

	portByMAC := sync.OnceValue(func() map[string]string {
		for _, port := range seen {
			delete(elsewhere, port)
		}
		if len(elsewhere) == 0 {
			return seen
		}

		ports := map[string]string{}
		for _, m := range learned() {
			if elsewhere[m.Port] {
				ports[m.MAC] = m.Port
			}
		}
		maps.Copy(ports, seen)
		return ports
	})

	var runtimes sync.WaitGroup
	for _, api := range []docker.API{docker.Local(), docker.Podman} {
		runtimes.Go(func() {
			endpoints, _ := api.Endpoints(ctx) // most machines lack one runtime or both
			for _, e := range endpoints {
				port := portByMAC()[e.MacAddress]
				d.name(port, container, e.Container)
				d.address(port, e.IPAddress)
				d.address(port, e.GlobalIPv6Address)
			}
		})
	}
	runtimes.Wait()
}

// readConmon names Podman's containers, which have no daemon. The parent of each is a conmon that is given its name.
func (d *Directory) readConmon(ends []farend.End) {
	for _, end := range ends {
		if !end.IsElsewhere || end.Namespace == nil {
			continue
		}

		for _, pid := range end.Namespace.Processes {
			if name := nameFromConmon(pid); name != "" {
				d.name(end.Port, container, name)
				break
			}
		}
	}
}

func nameFromConmon(pid int) string {
	_, stat := readProcess(pid)
	parent, parentStat := readProcess(stat.PPID)
	if parentStat.Comm != "conmon" {
		return ""
	}

	args, _ := parent.CmdLine() // it may have ended
	if i := slices.Index(args, "-n"); i >= 0 && i+1 < len(args) {
		return args[i+1]
	}
	return ""
}

// readProcess returns zeros for a process that has ended.
func readProcess(pid int) (procfs.Proc, procfs.ProcStat) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return procfs.Proc{}, procfs.ProcStat{}
	}

	stat, _ := process.Stat()
	return process, stat
}

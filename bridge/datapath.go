package bridge

import (
	"errors"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/store"
	"snoopd/fdb"
)

// openedDatapath is a datapath, with what only some of the three have.
type openedDatapath struct {
	datapath datapath.Datapath
	table    *fdb.Table

	programs datapath.Programs // nil on the packet datapath
	kernel   *datapath.Kernel  // likewise
	bridged  *datapath.Bridged // nil but on a Linux bridge

	persistent bool           // the programs outlive the process
	heartbeat  loop.Heartbeat // zero if the programs need none
}

// openDatapath is the one place that tells the datapaths apart. owner names the programs that outlive the process.
func openDatapath(cfg Config, path plan.Path, owner string, deps datapath.Deps) (openedDatapath, error) {
	if path.Name == plan.Packet {
		packet, table := datapath.NewPacket(deps)
		return openedDatapath{datapath: packet, table: table}, nil
	}

	if missing := lacking(capsKernel...); missing != "" {
		return openedDatapath{}, datapath.UnavailableError{Cause: errors.New("the process lacks " + missing)}
	}

	if cfg.Bridge != "" {
		return openBridged(cfg, deps)
	}
	return openKernel(cfg, owner, deps)
}

func openKernel(cfg Config, owner string, deps datapath.Deps) (openedDatapath, error) {
	kernel, table, err := datapath.NewKernel(owner, deps)
	if err != nil {
		return openedDatapath{}, err
	}

	opened := openedDatapath{
		datapath:   kernel,
		table:      table,
		programs:   kernel,
		kernel:     kernel,
		persistent: cfg.Hitless,
	}
	if opened.persistent {
		opened.heartbeat = loop.Heartbeat{Beat: kernel.Heartbeat, Lasts: datapath.OrphanAfter}
	}
	return opened, nil
}

func openBridged(cfg Config, deps datapath.Deps) (openedDatapath, error) {
	bridged, table, err := datapath.NewBridged(store.Owner(cfg.StateDir), deps)
	if err != nil {
		return openedDatapath{}, err
	}

	return openedDatapath{
		datapath:  bridged,
		table:     table,
		programs:  bridged,
		kernel:    bridged.Kernel,
		bridged:   bridged,
		heartbeat: loop.Heartbeat{Beat: bridged.Heartbeat, Lasts: datapath.PausedAfter},
	}, nil
}

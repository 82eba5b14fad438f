package main

import (
	"errors"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

func detachCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "detach",
		Short: "Stop a hitless switch for good and put its interfaces back",
		Long: `Stop a hitless switch for good and put its interfaces back, whether or not its daemon is running.
After a kill under --bridge, it removes any tc filters that were left, and turns on
the snooping that an earlier release had turned off.
Without --state-dir or --name it also clears what other stopped switches left in the network namespace.`,
		Example: `  snoopd detach
  snoopd detach --socket /run/lab.sock --state-dir /run/lab`,
	})
	stateDir := c.Flags().String("state-dir", config.DefaultStateDir, "the switch's state `DIR`")

	return c.runs(func([]string) error { return detach(c, *stateDir) })
}

// detach has the daemon restore its interfaces. If the switch has no daemon, detach restores them itself.
func detach(c *client, stateDir string) error {
	req := control.Request{Command: control.Detach}
	wholeNamespace := false
	var err error
	switch {
	case c.Flags().Changed("state-dir"):
		req.StateDir, err = filepath.Abs(stateDir)
	case c.switchName != "":
		_, stateDir, err = config.Home(c.switchName)
	default:
		wholeNamespace = true
	}
	if err != nil {
		return err
	}

	reply, err := c.call(req)
	if err != nil && !errors.Is(err, control.ErrNoDaemon) {
		return err
	}
	if err == nil && !reply.OtherSwitch {
		return printSuccess(c.Command, "the daemon has stopped, and its interfaces are as they were")
	}

	restored, err := bridge.Detach(stateDir, wholeNamespace)
	if err != nil {
		return err
	}
	if !reply.OtherSwitch && unattendedWarning(c.socket) == "" {
		removeHitlessMarker(c.socket)
	}

	if len(restored) == 0 {
		return printSuccess(c.Command, "nothing was attached")
	}
	return printSuccess(c.Command, "put back "+strings.Join(restored, ", "))
}

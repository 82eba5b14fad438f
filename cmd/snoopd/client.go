package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

const socketVariable = "SNOOPD_SOCKET"

// client is a command that talks to the daemon.
type client struct {
	*cobra.Command
	socket     string
	switchName string // "" for the unnamed switch
}

// newClient gives cmd the flags --socket, --name and --json. Unless cmd says otherwise, it takes no arguments.
func newClient(cmd *cobra.Command) *client {
	c := &client{Command: cmd}
	if cmd.Args == nil {
		cmd.Args = noArgs
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}

	socket := cmp.Or(os.Getenv(socketVariable), config.DefaultSocket)
	cmd.Flags().StringVar(&c.socket, "socket", socket, "`PATH` of the daemon's socket; also $SNOOPD_SOCKET")
	cmd.Flags().StringVar(&c.switchName, "name", "",
		"the `NAME` of the switch; without it, the unnamed one or the only one that runs")
	completeFlags(cmd, completeSwitches, "name")
	addJSONFlag(cmd)
	return c
}

// runs makes run the command's action, which is called once the switch is chosen. It returns the finished command.
func (c *client) runs(run func(args []string) error) *cobra.Command {
	c.RunE = func(_ *cobra.Command, args []string) error {
		if err := c.chooseSwitch(); err != nil {
			return err
		}

		err := run(args)
		if errors.Is(err, control.ErrNoDaemon) {
			if warning := unattendedWarning(c.socket); warning != "" {
				return fmt.Errorf("%w on the socket %s, but %s", control.ErrNoDaemon, c.socket, warning)
			}
		}
		return err
	}
	return c.Command
}

// chooseSwitch decides which socket the command talks to.
func (c *client) chooseSwitch() error {
	if !c.Flags().Changed("name") {
		if c.hasUnnamedSwitch() {
			return nil
		}

		names := runningSwitchNames()
		if len(names) == 0 {
			return nil
		}
		if len(names) > 1 {
			return fmt.Errorf("several switches are running; pick one with --name: %s", strings.Join(names, ", "))
		}
		c.switchName = names[0]
	}

	socket, _, err := config.Home(c.switchName)
	if err != nil {
		return fmt.Errorf("--name: %w", err)
	}
	if !c.Flags().Changed("socket") {
		c.socket = socket
	}
	return nil
}

// hasUnnamedSwitch reports whether the user has picked a switch by a path, or the default switch exists.
func (c *client) hasUnnamedSwitch() bool {
	if c.Flags().Changed("socket") || c.Flags().Changed("state-dir") || os.Getenv(socketVariable) != "" {
		return true
	}
	// A stopped hitless switch still has its ports, and stays the default.
	return hasHitlessMarker(c.socket) || control.Listens(c.socket)
}

// call sends a request that has one reply.
func (c *client) call(req control.Request) (control.Reply, error) {
	return control.CallOnce(c.Context(), c.socket, req)
}

func (c *client) fetchStatus() (*bridge.Status, error) {
	reply, err := c.call(control.Request{Command: control.Status})
	return reply.Status, err
}

// untilSignal returns the context of a command that runs until it is interrupted.
func (c *client) untilSignal() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(c.Context(), unix.SIGINT, unix.SIGTERM)
}

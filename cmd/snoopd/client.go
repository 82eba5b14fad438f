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
	bridgeName string // as --bridge gives it

	// several has the names of the running switches, if the user has picked none of them and the command takes all.
	several      []string
	takesSeveral bool
}

// newClient gives cmd the flags --socket, --name, --bridge and --json. Unless cmd says otherwise, it takes no arguments.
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
	cmd.Flags().StringVar(&c.bridgeName, "bridge", "", "the switch on this Linux `BRIDGE` or Docker network")
	completeFlags(cmd, completeSwitches, "name", "bridge")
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
	c.several = nil

	switch {
	case c.Flags().Changed("name") && c.Flags().Changed("bridge"):
		return errors.New("give --name or --bridge, and not both")
	case c.Flags().Changed("name"):
	case c.Flags().Changed("bridge"):
		c.switchName = switchOnBridge(c.Context(), c.bridgeName)
		if c.switchName == "" && c.bridgeName != "" {
			return nil
		}
	case c.hasUnnamedSwitch():
		return nil

	default:
		names := runningSwitchNames()
		switch {
		case len(names) == 0:
			return nil
		case len(names) > 1 && c.takesSeveral:
			c.several = names
			return nil
		case len(names) > 1:
			return errSeveral(names)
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

func errSeveral(names []string) error {
	return fmt.Errorf("several switches are running; pick one with --name: %s", strings.Join(names, ", "))
}

// switchOnBridge returns the name of the switch on a Linux bridge or a Docker network.
// If none runs there, it returns the name that one would have.
func switchOnBridge(ctx context.Context, name string) string {
	if socket, _, err := config.Home(name); err != nil || control.Listens(socket) {
		return name
	}

	running := runningSwitches(ctx)
	if len(running) == 0 {
		return name
	}

	linuxBridge := linuxBridgeOf(ctx, name)
	for _, s := range running {
		if s.Bridge != nil && s.Bridge.Name == linuxBridge {
			return s.Name
		}
	}
	return name
}

// each returns a client of each switch that the command is about.
func (c *client) each() []*client {
	if len(c.several) == 0 {
		return []*client{c}
	}

	var clients []*client
	for _, name := range c.several {
		socket, _, _ := config.Home(name) // runningSwitchNames has checked the name
		clients = append(clients, &client{Command: c.Command, socket: socket, switchName: name})
	}
	return clients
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

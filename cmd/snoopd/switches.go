package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

// runningNames lists the switches with a name whose daemons run, in order.
func runningNames() (names []string) {
	entries, _ := os.ReadDir(config.NamedDir) // it is made with the first
	for _, entry := range entries {
		if socket, _, err := config.Home(entry.Name()); err == nil && control.Listens(socket) {
			names = append(names, entry.Name())
		}
	}
	return names
}

// findSwitch settles which socket the command talks to.
func (c *client) findSwitch() (err error) {
	flags := c.Flags()
	if !flags.Changed("name") {
		// A stopped hitless switch still has its ports, and stays the default.
		_, noPointer := os.Stat(pointerFile(c.socket))
		if flags.Changed("socket") || flags.Changed("state-dir") || os.Getenv("SNOOPD_SOCKET") != "" ||
			noPointer == nil || control.Listens(c.socket) {
			return nil
		}
		switch names := runningNames(); len(names) {
		case 0:
			return nil
		case 1:
			c.name = names[0]
		default:
			return fmt.Errorf("several switches are running; pick one with --name: %s", strings.Join(names, ", "))
		}
	}
	socket, _, err := config.Home(c.name)
	if err != nil {
		return fmt.Errorf("--name: %w", err)
	}
	if !flags.Changed("socket") {
		c.socket = socket
	}
	return nil
}

func listCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "list", Short: "Show the switches that are running", Example: "  snoopd list", Args: exactly(0, ""),
		Long: "Show the switches that are running. One that was given a --socket of its own is not among them.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			switches := []render.Switch{}
			if control.Listens(config.DefaultSocket) {
				switches = append(switches, describeSwitch(cmd, "", config.DefaultSocket))
			}
			for _, name := range runningNames() {
				socket, _, _ := config.Home(name) // it has been tried
				switches = append(switches, describeSwitch(cmd, name, socket))
			}
			return output(cmd, asJSON, map[string][]render.Switch{"switches": switches}, func(p *render.Printer) { p.Switches(switches) })
		},
	}
	jsonFlag(cmd, &asJSON)
	return cmd
}

func describeSwitch(cmd *cobra.Command, name, socket string) render.Switch {
	row := render.Switch{Name: name, Socket: socket}
	reply, err := control.Ask(cmd.Context(), socket, control.Request{Command: control.Status})
	if err != nil {
		row.Error = err.Error()
		return row
	}
	st := reply.Status
	row.Datapath, row.Bridge, row.Ports, row.Warnings = st.Datapath, st.Bridge, len(st.Ports), len(st.Warnings)
	return row
}

package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "Show the switches that are running",
		Long:    "Show the switches that are running. One that was given a --socket of its own is not among them.",
		Example: "  snoopd list",
		Args:    noArgs,
		RunE:    listSwitches,
	}
	addJSONFlag(cmd)
	return cmd
}

func listSwitches(cmd *cobra.Command, _ []string) error {
	return printRows(cmd, "switches", runningSwitches(cmd.Context()), (*render.Printer).Switches)
}

func runningSwitches(ctx context.Context) []render.Switch {
	switches := []render.Switch{}
	if control.Listens(config.DefaultSocket) {
		switches = append(switches, describeSwitch(ctx, "", config.DefaultSocket))
	}
	for _, name := range runningSwitchNames() {
		socket, _, _ := config.Home(name) // runningSwitchNames has checked the name
		switches = append(switches, describeSwitch(ctx, name, socket))
	}
	return switches
}

// runningSwitchNames lists the named switches whose daemons are running, in order.
func runningSwitchNames() []string {
	entries, _ := os.ReadDir(config.NamedDir) // it is missing until a named switch has run

	var names []string
	for _, entry := range entries {
		socket, _, err := config.Home(entry.Name())
		if err == nil && control.Listens(socket) {
			names = append(names, entry.Name())
		}
	}
	return names
}

func describeSwitch(ctx context.Context, name, socket string) render.Switch {
	reply, err := control.CallOnce(ctx, socket, control.Request{Command: control.Status})
	if err != nil {
		return render.Switch{Name: name, Socket: socket, Error: err.Error()}
	}

	return render.Switch{
		Name:     name,
		Socket:   socket,
		Datapath: reply.Status.Datapath,
		Bridge:   reply.Status.Bridge,
		Ports:    len(reply.Status.Ports),
		Warnings: len(reply.Status.Warnings),
		Texts:    reply.Status.Warnings,
	}
}

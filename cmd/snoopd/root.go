package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

// rootCommand is `snoopd status` under the program's name, with every command below it.
func rootCommand() *cobra.Command {
	root := statusCommand()
	root.Use = "snoopd"
	root.Short = "A switch that snoops IGMP and MLD, and says why a stream does or does not arrive"
	root.Long = root.Short + ".\nWithout a command it shows the status."
	root.Example = `  snoopd why 239.1.1.1 --bridge docker0   say who gets that group, and why; this needs no daemon
  snoopd run --bridge docker0             snoop on a Linux bridge that is there already
  snoopd run eth1 eth2 eth3               switch between three ports
  snoopd                                  show the datapath, the querier, the ports and any warnings`
	root.Version = version

	// main prints each error, on one line.
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.SuggestionsMinimumDistance = 2
	root.Args = rejectUnknownCommand
	root.SetFlagErrorFunc(flagError)

	root.AddCommand(
		runCommand(),
		stopCommand(),
		statusCommand(),
		groupsCommand(),
		portsCommand(),
		fdbCommand(),
		whyCommand(),
		monitorCommand(),
		topCommand(),
		captureCommand(),
		replayCommand(),
		listCommand(),
		checkCommand(),
		reloadCommand(),
		flushCommand(),
		detachCommand(),
		versionCommand(),
	)
	acceptYesNo(root)
	return root
}

func rejectUnknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if similar := root.SuggestionsFor(args[0]); len(similar) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %q?", args[0], similar[0])
	}
	return fmt.Errorf("unknown command %q; `snoopd --help` lists them", args[0])
}

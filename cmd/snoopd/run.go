package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"snoopd/cmd/snoopd/internal/config"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [flags] (PORT... | --bridge BRIDGE...)",
		Short: "Run the switch in the foreground",
		Long: `Run the switch in the foreground, logging to standard error.
A PORT is an interface, or a quoted pattern that is matched as interfaces come and go.
Flags override the config file.`,
		Example: `  snoopd run eth1 eth2 eth3
  snoopd run --uplink eth1 eth1 'lab-*'
  snoopd run --bridge docker0 --bridge 'br-*'
  snoopd run --config /etc/snoopd.toml --hitless`,
		ValidArgsFunction: completeInterfaces,
	}

	flags := config.Flags{Values: map[string]string{}}
	cmd.Flags().SortFlags = false
	configFile := cmd.Flags().String("config", "", "read the TOML `FILE`")
	bridges := cmd.Flags().StringArray("bridge", nil,
		"snoop on this Linux `BRIDGE` or Docker network, or on each bridge of a quoted pattern (repeatable)")
	addSettingFlags(cmd.Flags(), &flags)

	completeFlags(cmd, completeWords("auto", "xdp", "tc", "packet"), "datapath")
	completeFlags(cmd, completeWords("auto", "forward", "prune", "watch"), "bridge-mode")
	completeFlags(cmd, completeInterfaces, "bridge", "uplink", "router-port", "fast-leave")

	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		flags.Ports = ports
		cmd.Flags().Visit(func(given *pflag.Flag) { flags.Values[given.Name] = given.Value.String() })
		delete(flags.Values, "bridge")
		return runProcess(*configFile, flags, *bridges)
	}
	return cmd
}

// addSettingFlags defines the flags that override the config file.
// Package config parses their values, as it does the file's. The defaults here are only for --help.
func addSettingFlags(f *pflag.FlagSet, flags *config.Flags) {
	f.String("bridge-mode", "auto",
		"`auto|prune|forward|watch`: trim what the bridge sends (auto), bypass the bridge, or only explain it")

	f.String("name", "", "the `NAME` of the switch, which picks its socket and state directory; with --bridge, the bridge's")
	f.String("datapath", "auto", "`auto|xdp|tc|packet`")
	f.String("socket", config.DefaultSocket, "`PATH` of the control socket")
	f.String("socket-group", "", "let the members of this `GROUP` look, but change nothing")

	f.Bool("force", false, "take ports even if they have addresses")
	f.Bool("up", false, "bring up the ports that are named exactly")
	f.Bool("wait", false, "start without the ports that cannot be had, and take each when it can")

	f.Bool("querier", true, "send general queries when nobody else does; --querier=false never does")
	f.String("querier-address", "", "stand in the querier election with this `IP`; without it, query from 0.0.0.0 and yield")
	f.String("igmp-version", "3", "version of our queries, `1|2|3`")
	f.String("robustness", "2", "survive `N`-1 lost messages")
	f.String("query-interval", "125s", "`TIME` between general queries")
	f.String("query-response-interval", "10s", "`TIME` that hosts have to answer one")
	f.String("last-member-interval", "1s", "`TIME` between the queries that check a leave")
	f.Bool("keep-silent-hosts", false, "keep the groups of a port whose hosts answer no query; the default with --bridge")

	f.StringArrayVar(&flags.Uplinks, "uplink", nil,
		"this `PORT` leads to another's network: send every group there, and no query (repeatable)")
	f.StringArrayVar(&flags.RouterPorts, "router-port", nil, "send every group to this `PORT` (repeatable)")
	f.StringArrayVar(&flags.FastLeave, "fast-leave", nil, "stop a group on this `PORT` as its last known host leaves (repeatable)")

	f.String("local", "", "give this machine an interface of this `NAME` on the switch")
	f.String("local-mac", "", "the `MAC` address of that interface; without it, the same each time")
	f.Bool("hitless", false, "go on forwarding through a crash, a restart or an upgrade")
	f.String("state-dir", config.DefaultStateDir, "`DIR` for the saved state of --hitless")
}

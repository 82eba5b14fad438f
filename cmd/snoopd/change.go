package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func staticCommand(command control.Command, short, result string) *cobra.Command {
	var g bridge.StaticGroup
	var sources []string
	c := newClient(&cobra.Command{
		Use: string(command) + " GROUP PORT...", Short: short, Args: cobra.ArbitraryArgs,
		Example: fmt.Sprintf("  snoopd groups %s 239.1.1.1 eth1 eth2\n"+
			"  snoopd groups %[1]s 232.1.1.1 eth1 --source 10.0.0.9 --vlan 10", command),
	}, func(c *client, args []string) (err error) {
		if len(args) == 0 || len(args)+len(g.Ports) < 2 {
			return fmt.Errorf("name a group and its ports, as in `%s 239.1.1.1 eth1`", c.CommandPath())
		}
		g.Group, err = config.ParseAddr(args[0])
		if err != nil {
			return err
		}
		for _, s := range sources {
			source, err := config.ParseAddr(s)
			if err != nil {
				return fmt.Errorf("--source: %w", err)
			}
			g.Sources = append(g.Sources, source)
		}
		g.Ports = append(g.Ports, args[1:]...)
		if _, err := c.ask(control.Request{Command: command, Static: g}); err != nil {
			return err
		}
		return done(c.Command, c.json, fmt.Sprintf("%s %v on %s", result, g.Group, strings.Join(g.Ports, ", ")))
	})
	c.Flags().StringSliceVar(&sources, "source", nil, "only from this `IP` address (repeatable)")
	c.Flags().StringArrayVar(&g.Ports, "port", nil, "another way to name a `PORT` (repeatable)")
	c.Flags().Uint16Var(&g.VLAN, "vlan", 0, "VLAN `N`; without it, each port's untagged one")
	c.ValidArgsFunction = func(cmd *cobra.Command, args []string, word string) ([]string, cobra.ShellCompDirective) {
		if len(args) == 0 {
			return c.completeGroups(cmd, args, word)
		}
		return c.completePorts(cmd, args, word)
	}
	complete(c.Command, c.completePorts, "port")
	return c.Command
}

func flushCommand() *cobra.Command {
	req := control.Request{Command: control.Flush}
	var vlan uint16
	c := newClient(&cobra.Command{
		Use: "flush [groups|macs]", Short: "Forget learned groups, MAC addresses or both",
		Long:    "Forget learned groups, MAC addresses or both.\nThe hosts are asked again and flooded meanwhile, so no stream is cut.",
		Example: "  snoopd flush\n  snoopd flush groups --port eth1\n  snoopd flush macs --vlan 10",
		Args:    cobra.ArbitraryArgs, ValidArgs: []string{"groups", "macs"},
	}, func(c *client, args []string) error {
		for _, what := range args {
			if !slices.Contains([]string{"groups", "macs", "fdb"}, what) {
				return fmt.Errorf("cannot flush %q; say groups or macs, and name a port with --port", what)
			}
			req.FlushGroups, req.FlushMACs = req.FlushGroups || what == "groups", req.FlushMACs || what != "groups"
		}
		if len(args) == 0 {
			req.FlushGroups, req.FlushMACs = true, true
		}
		if c.Flags().Changed("vlan") {
			req.Scope.VLAN = &vlan
		}
		reply, err := c.ask(req)
		if err != nil {
			return err
		}
		return output(c.Command, c.json, reply.Flushed, func(p *render.Printer) {
			p.Line(render.Plain, fmt.Sprintf("forgot %d memberships and %d MAC addresses", reply.Flushed.Groups, reply.Flushed.MACs))
		})
	})
	c.Flags().StringVar(&req.Scope.Port, "port", "", "only on this `PORT`")
	c.Flags().Uint16Var(&vlan, "vlan", 0, "only on VLAN `N`")
	complete(c.Command, c.completePorts, "port")
	return c.Command
}

func reloadCommand() *cobra.Command {
	return newClient(&cobra.Command{
		Use: "reload", Short: "Apply the changes in the config file, as SIGHUP does",
		Example: "  snoopd check --config /etc/snoopd.toml && snoopd reload",
	}, func(c *client, _ []string) error {
		if _, err := c.ask(control.Request{Command: control.Reload}); err != nil {
			return err
		}
		return done(c.Command, c.json, "reloaded")
	}).Command
}

func checkCommand() *cobra.Command {
	var file string
	var asJSON bool
	cmd := &cobra.Command{
		Use: "check --config FILE [PORT...]", Short: "Check a config file, without root and without touching anything",
		Example: "  snoopd check --config /etc/snoopd.toml",
		RunE: func(cmd *cobra.Command, ports []string) error {
			if file == "" {
				return errors.New("name the file with --config")
			}
			settings, err := config.Load(file, config.Flags{Ports: ports})
			if err != nil {
				return err
			}
			names := []string{}
			for _, p := range settings.Switch.Ports {
				names = append(names, p.Name)
			}
			if br := settings.Switch.Bridge; br != "" {
				names = []string{"the members of " + br}
			}
			if len(names) == 0 {
				names = append(names, "none, so give them to `snoopd run`")
			}
			return done(cmd, asJSON, fmt.Sprintf("valid; datapath: %s; ports: %s", settings.Switch.Datapath, strings.Join(names, ", ")))
		},
	}
	cmd.Flags().StringVar(&file, "config", "", "the TOML `FILE`")
	jsonFlag(cmd, &asJSON)
	return cmd
}

func detachCommand() *cobra.Command {
	var dir string
	c := newClient(&cobra.Command{
		Use: "detach", Short: "Stop a hitless switch for good and put its interfaces back",
		Long: "Stop a hitless switch for good and put its interfaces back, whether or not its daemon is running.\n" +
			"After a kill under --bridge, it gives the bridge its own snooping back.\n" +
			"Without --state-dir or --name it also clears what other stopped switches left in the network namespace.",
		Example: "  snoopd detach\n  snoopd detach --socket /run/lab.sock --state-dir /run/lab",
	}, func(c *client, _ []string) (err error) {
		req, named := control.Request{Command: control.Detach}, c.Flags().Changed("state-dir")
		if !named && c.name != "" {
			_, dir, err = config.Home(c.name)
		} else if named {
			req.StateDir, err = filepath.Abs(dir)
		}
		if err != nil {
			return err
		}
		reply, err := c.ask(req)
		if err == nil && !reply.OtherSwitch {
			return done(c.Command, c.json, "the daemon has stopped, and its interfaces are as they were")
		}
		if err != nil && !errors.Is(err, control.ErrNoDaemon) {
			return err
		}
		names, err := bridge.Detach(dir, !named && c.name == "")
		if err != nil {
			return err
		}
		if unattended(c.socket) == "" && !reply.OtherSwitch {
			removePointer(c.socket)
		}
		if len(names) == 0 {
			return done(c.Command, c.json, "nothing was attached")
		}
		return done(c.Command, c.json, "put back "+strings.Join(names, ", "))
	})
	c.Flags().StringVar(&dir, "state-dir", config.DefaultStateDir, "the switch's state `DIR`")
	return c.Command
}

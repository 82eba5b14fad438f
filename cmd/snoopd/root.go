package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

// version is set by scripts/package.
var version = "0.1.0"

func rootCommand() *cobra.Command {
	root := statusCommand()
	root.Use, root.Short = "snoopd", "A switch that snoops IGMP and MLD, and says why a stream does or does not arrive"
	root.Long = root.Short + ".\nWithout a command it shows the status."
	root.Example = `  snoopd run eth1 eth2 eth3     switch between three ports
  snoopd run --bridge docker0   snoop on a Linux bridge that is there already
  snoopd                        show the datapath, the querier, the ports and any warnings
  snoopd why 239.1.1.1          say which ports get that group, and why`
	root.Version, root.SilenceErrors, root.SilenceUsage, root.SuggestionsMinimumDistance = version, true, true, 2
	root.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
		}
		return fmt.Errorf("unknown command %q; `snoopd --help` lists them", args[0])
	}
	root.SetFlagErrorFunc(flagError)
	root.AddCommand(
		runCommand(), statusCommand(), groupsCommand(), portsCommand(), fdbCommand(), whyCommand(), monitorCommand(), topCommand(),
		captureCommand(), replayCommand(), listCommand(), checkCommand(),
		reloadCommand(), flushCommand(), detachCommand(), versionCommand(),
	)
	acceptPlainBools(root)
	return root
}

// client is a command that talks to the daemon.
type client struct {
	*cobra.Command
	socket, name string
	json         bool
}

func newClient(cmd *cobra.Command, run func(c *client, args []string) error) *client {
	c := &client{Command: cmd}
	if cmd.Args == nil {
		cmd.Args, cmd.ValidArgsFunction = exactly(0, ""), cobra.NoFileCompletions
	}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if err := c.findSwitch(); err != nil {
			return err
		}
		return c.explain(run(c, args))
	}
	socket := cmp.Or(os.Getenv("SNOOPD_SOCKET"), config.DefaultSocket)
	cmd.Flags().StringVar(&c.socket, "socket", socket, "`PATH` of the daemon's socket; also $SNOOPD_SOCKET")
	cmd.Flags().StringVar(&c.name, "name", "", "the `NAME` of the switch; without it, the unnamed one or the only one that runs")
	complete(cmd, completeSwitches, "name")
	jsonFlag(cmd, &c.json)
	return c
}

func jsonFlag(cmd *cobra.Command, to *bool) { cmd.Flags().BoolVar(to, "json", false, "print JSON") }

func exactly(n int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > n {
			return fmt.Errorf("unexpected argument %q; see `%s --help`", args[n], cmd.CommandPath())
		}
		if len(args) < n {
			return fmt.Errorf("name %s; see `%s --help`", what, cmd.CommandPath())
		}
		return nil
	}
}

// explain adds to the lack of a daemon that its switch is still there, if it is.
func (c *client) explain(err error) error {
	if !errors.Is(err, control.ErrNoDaemon) {
		return err
	}
	if text := unattended(c.socket); text != "" {
		return fmt.Errorf("%w on the socket %s, but %s", control.ErrNoDaemon, c.socket, text)
	}
	return err
}

func (c *client) ask(req control.Request) (control.Reply, error) {
	return control.Ask(c.Context(), c.socket, req)
}

// untilSignal is for commands that go on until they are interrupted.
func (c *client) untilSignal() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(c.Context(), unix.SIGINT, unix.SIGTERM)
}

// output prints v as JSON, or has text print it for people.
func output[T any](cmd *cobra.Command, asJSON bool, v T, text func(*render.Printer)) error {
	if asJSON {
		return render.JSON(cmd.OutOrStdout(), v)
	}
	p := render.NewPrinter(cmd.OutOrStdout())
	text(p)
	return p.Flush()
}

// done confirms a command that returns no data.
func done(cmd *cobra.Command, asJSON bool, text string) error {
	result := struct {
		OK      bool   `json:"ok"`
		Message string `json:"message"`
	}{true, text}
	return output(cmd, asJSON, result, func(p *render.Printer) { p.Line(render.Plain, text) })
}

func versionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "version", Short: "Show the version", Example: "  snoopd version --json", Args: exactly(0, ""),
		RunE: func(cmd *cobra.Command, _ []string) error {
			v := struct {
				Version string `json:"version"`
				Commit  string `json:"commit"`
				Go      string `json:"go"`
			}{Version: version, Go: runtime.Version()}
			if info, ok := debug.ReadBuildInfo(); ok {
				for _, s := range info.Settings {
					if s.Key == "vcs.revision" {
						v.Commit = s.Value
					}
				}
			}
			return output(cmd, asJSON, v, func(p *render.Printer) {
				p.Line(render.Plain, fmt.Sprintf("snoopd %s (%s, %s)", v.Version, v.Go, runtime.GOARCH))
			})
		},
	}
	jsonFlag(cmd, &asJSON)
	return cmd
}

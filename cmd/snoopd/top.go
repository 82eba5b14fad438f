package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/cmd/snoopd/internal/top"
)

func topCommand() *cobra.Command {
	var interval time.Duration
	var count int
	var order string
	var only *selection
	c := newClient(&cobra.Command{
		Use: "top", Short: "Show streams against ports, live",
		Long: "Show streams against ports, live, also those that nobody joined.\n" +
			"Keys: arrows move, / searches, s sorts, r reverses, q quits.\n" +
			"Off a terminal, or with --count or --json, it prints one picture after another.",
		Example: "  snoopd top\n  snoopd top --port eth1 --sort rate\n  snoopd top --count 1 --json",
	}, func(c *client, _ []string) (err error) {
		if interval < 100*time.Millisecond || count < 0 {
			return errors.New("--interval must be at least 0.1s, and --count cannot be negative")
		}
		view := top.View{}
		view.Order, err = top.ParseOrder(order)
		if err == nil {
			err = only.check()
		}
		if err != nil {
			return err
		}
		ctx, stop := c.untilSignal()
		defer stop()
		pictures, failed := make(chan top.Picture), make(chan error, 1)
		go func() {
			defer close(pictures)
			var meter top.Meter
			request := control.Request{Command: control.Streams, Interval: interval}
			failed <- control.Call(ctx, c.socket, request, func(r control.Reply) error {
				if r.Sample == nil {
					return nil
				}
				if picture, ok := meter.Add(only.narrow(r.Sample)); ok {
					select {
					case pictures <- picture:
					case <-ctx.Done():
					}
				}
				return nil
			})
		}()
		if !c.json && count == 0 && term.IsTerminal(int(os.Stdout.Fd())) {
			err = top.Show(ctx, view, pictures)
		} else {
			err = printPictures(c, view, pictures, count)
		}
		stop()
		return errors.Join(err, <-failed)
	})
	c.Flags().DurationVar(&interval, "interval", time.Second, "time between pictures")
	c.Flags().IntVar(&count, "count", 0, "stop after `N` pictures")
	c.Flags().StringVar(&order, "sort", "group", "sort by `"+strings.Join(top.Orders, "|")+"`")
	complete(c.Command, cobra.FixedCompletions(top.Orders, cobra.ShellCompDirectiveNoFileComp), "sort")
	only = c.selectPorts().andVLAN()
	return c.Command
}

func printPictures(c *client, view top.View, pictures <-chan top.Picture, count int) (err error) {
	for picture := range pictures {
		if c.json {
			picture.Streams = view.Arrange(picture.Streams)
			err = render.JSON(c.OutOrStdout(), picture)
		} else {
			p := render.NewPrinter(c.OutOrStdout())
			for _, line := range append(view.Draw(picture), top.Line{}) {
				p.Line(line.Style, line.Text)
			}
			err = p.Flush()
		}
		count--
		if count == 0 || err != nil {
			break
		}
	}
	return err
}

// narrow keeps the streams that come in on, or are meant for, the ports. Only those are columns.
func (s *selection) narrow(sample *control.Sample) *control.Sample {
	sample.Ports = keep(sample.Ports, s.hasPort)
	sample.Streams = keep(sample.Streams, func(st bridge.Stream) bool {
		loses := slices.ContainsFunc(st.Losses, func(l bridge.Loss) bool { return s.hasPort(l.Port) })
		return s.hasVLAN(st.VLAN) && (s.hasPort(st.Ingress) || slices.ContainsFunc(st.Ports, s.hasPort) || loses)
	})
	return sample
}

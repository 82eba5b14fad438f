package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/cmd/snoopd/internal/top"
	"snoopd/snoop"
)

// eventLine is an event as JSON. Missed is set in an event of kind "missed".
type eventLine struct {
	snoop.Event
	Missed uint64 `json:"missed"`
}

func jsonEvent(ev snoop.Event) snoop.Event {
	ev.Time = ev.Time.Round(0)
	if ev.Sources == nil {
		ev.Sources = []netip.Addr{}
	}
	return ev
}

func monitorCommand() *cobra.Command {
	return newClient(&cobra.Command{
		Use: "monitor", Short: "Print joins, leaves and other events as they happen",
		Example: "  snoopd monitor\n  snoopd monitor --json | jq 'select(.event == \"expiry\")'",
	}, func(c *client, _ []string) error {
		ctx, stop := c.untilSignal()
		defer stop()
		p := render.NewPrinter(c.OutOrStdout())
		return control.Call(ctx, c.socket, control.Request{Command: control.Monitor}, func(r control.Reply) error {
			ev := r.Event
			if r.Missed > 0 {
				cause := fmt.Sprintf("%d events were missed, because they came faster than they were read", r.Missed)
				ev = &snoop.Event{Time: time.Now(), Kind: "missed", Cause: cause}
			}
			switch {
			case ev == nil:
				return nil
			case c.json:
				return render.JSON(c.OutOrStdout(), eventLine{jsonEvent(*ev), r.Missed})
			}
			p.Event(ev.Time.Local().Format("15:04:05.000"), ev)
			return p.Flush()
		})
	}).Command
}

func topCommand() *cobra.Command {
	var interval time.Duration
	var count int
	c := newClient(&cobra.Command{
		Use: "top", Short: "Show streams against ports, live",
		Long: "Show streams against ports, live, also those that nobody joined.\n" +
			"Off a terminal, or with --count or --json, it prints one picture after another.",
		Example: "  snoopd top\n  snoopd top --count 1 --json",
	}, func(c *client, _ []string) (err error) {
		if interval < 100*time.Millisecond || count < 0 {
			return errors.New("--interval must be at least 0.1s, and --count cannot be negative")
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
				if picture, ok := meter.Add(r.Sample); ok {
					select {
					case pictures <- picture:
					case <-ctx.Done():
					}
				}
				return nil
			})
		}()
		if !c.json && count == 0 && term.IsTerminal(int(os.Stdout.Fd())) {
			err = top.Show(ctx, pictures)
		} else {
			err = printPictures(c, pictures, count)
		}
		stop()
		return errors.Join(err, <-failed)
	})
	c.Flags().DurationVar(&interval, "interval", time.Second, "time between pictures")
	c.Flags().IntVar(&count, "count", 0, "stop after `N` pictures")
	return c.Command
}

func printPictures(c *client, pictures <-chan top.Picture, count int) (err error) {
	for picture := range pictures {
		if c.json {
			err = render.JSON(c.OutOrStdout(), picture)
		} else {
			view := top.View{Colour: render.Colour(c.OutOrStdout())}
			_, err = fmt.Fprint(c.OutOrStdout(), strings.Join(view.Draw(picture), "\n"), "\n\n")
		}
		count--
		if count == 0 || err != nil {
			break
		}
	}
	return err
}

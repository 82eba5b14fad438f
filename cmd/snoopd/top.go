package main

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/cmd/snoopd/internal/top"
)

// topRun is one run of `snoopd top`.
type topRun struct {
	*client
	selected *selection
	interval time.Duration
	count    int // 0 for no limit
	order    string
}

func topCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "top",
		Short: "Show streams against ports, live",
		Long: `Show streams against ports, live, also those that nobody joined.
Keys: arrows move, / searches, s sorts, r reverses, q quits.
Off a terminal, or with --count or --json, it prints one picture after another.`,
		Example: `  snoopd top
  snoopd top --port eth1 --sort rate
  snoopd top --count 1 --json`,
	})

	r := &topRun{client: c, selected: selectByPortAndVLAN(c)}
	f := c.Flags()
	f.DurationVar(&r.interval, "interval", time.Second, "time between pictures")
	f.IntVar(&r.count, "count", 0, "stop after `N` pictures")
	f.StringVar(&r.order, "sort", "group", "sort by `"+strings.Join(top.Orders, "|")+"`")
	completeFlags(c.Command, completeWords(top.Orders...), "sort")

	return c.runs(r.run)
}

func (r *topRun) run([]string) error {
	if r.interval < control.MinInterval || r.count < 0 {
		return errors.New("--interval must be at least 0.1s, and --count cannot be negative")
	}
	order, err := top.ParseOrder(r.order)
	if err != nil {
		return err
	}
	if err := r.selected.check(); err != nil {
		return err
	}

	ctx, stop := r.untilSignal()
	defer stop()
	pictures := make(chan top.Picture)
	receiveErr := make(chan error, 1)
	go func() {
		defer close(pictures)
		receiveErr <- r.receive(ctx, pictures)
	}()

	view := top.View{Order: order}
	if interactive := !wantsJSON(r.Command) && r.count == 0 && isTerminal(os.Stdout); interactive {
		err = top.Show(ctx, view, pictures)
	} else {
		err = r.printPictures(view, pictures)
	}

	stop() // ends receive
	return errors.Join(err, <-receiveErr)
}

// receive turns the daemon's samples into pictures, until ctx ends.
func (r *topRun) receive(ctx context.Context, pictures chan<- top.Picture) error {
	var meter top.Meter
	guests := liveGuests{client: r.client}
	req := control.Request{Command: control.Streams, Interval: r.interval}

	return control.Call(ctx, r.socket, req, func(reply control.Reply) error {
		sample := reply.Sample
		if sample == nil {
			return nil
		}
		sample.Ports = keep(sample.Ports, r.selected.hasPort)
		sample.Streams = keep(sample.Streams, r.selected.hasStream)

		picture, ok := meter.Add(sample)
		if !ok {
			return nil
		}
		select {
		case pictures <- picture.WithGuests(guests.current()):
		case <-ctx.Done():
		}
		return nil
	})
}

func (r *topRun) printPictures(view top.View, pictures <-chan top.Picture) error {
	printed := 0
	for picture := range pictures {
		if err := r.printPicture(&view, picture); err != nil {
			return err
		}

		printed++
		if printed == r.count {
			break
		}
	}
	return nil
}

func (r *topRun) printPicture(view *top.View, picture top.Picture) error {
	if wantsJSON(r.Command) {
		picture.Streams = view.Arrange(picture.Streams)
		return render.JSON(r.OutOrStdout(), picture)
	}

	p := render.NewPrinter(r.OutOrStdout())
	for _, line := range view.Draw(picture) {
		p.Line(line.Style, line.Text)
	}
	p.Line(render.Plain, "")
	return p.Flush()
}

// hasStream reports whether a stream of the selected VLAN comes in on a selected port, or is meant for one.
func (s *selection) hasStream(stream bridge.Stream) bool {
	if !s.hasVLAN(stream.VLAN) {
		return false
	}

	lostOnSelectedPort := slices.ContainsFunc(stream.Losses, func(loss bridge.Loss) bool { return s.hasPort(loss.Port) })
	return s.hasPort(stream.Ingress) || slices.ContainsFunc(stream.Ports, s.hasPort) || lostOnSelectedPort
}

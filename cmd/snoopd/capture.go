package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/pcapng"
	"snoopd/cmd/snoopd/internal/render"
)

// capturer is one run of `snoopd capture`.
type capturer struct {
	*client
	what  bridge.Capture
	only  *selection
	file  string
	count int
}

func captureCommand() *cobra.Command {
	r := &capturer{}
	r.client = newClient(&cobra.Command{
		Use: "capture [--data [GROUP]]", Short: "Print IGMP and MLD messages as they pass, or write them to a pcapng file",
		Long: "Print IGMP and MLD messages as they pass, or write them to a pcapng file with each port's name and the direction.\n" +
			"It sees what tcpdump cannot, such as frames at XDP. --past gives the latest, which the daemon always keeps.",
		Example: "  snoopd capture --port eth1\n  snoopd capture --past -w frozen.pcapng\n" +
			"  snoopd capture --data 239.1.1.1 -w - | wireshark -k -i -",
		Args: cobra.ArbitraryArgs,
	}, func(_ *client, args []string) error { return r.run(args) })
	f := r.Flags()
	f.StringVarP(&r.file, "write", "w", "", "write pcapng to this `FILE`, or with - to standard output")
	f.BoolVar(&r.what.Past, "past", false, "give the latest control messages, and end")
	f.BoolVar(&r.what.Data, "data", false, "add the data frames: all, or those of GROUP")
	f.IntVarP(&r.count, "count", "c", 0, "stop after `N` frames, not counting their copies")
	r.only, r.ValidArgsFunction = r.selectPorts(), r.completeGroups
	return r.Command
}

func (r *capturer) run(args []string) (err error) {
	switch {
	case len(args) > 1 || len(args) == 1 && !r.what.Data:
		return fmt.Errorf("unexpected argument %q; a group goes after --data, and a port after --port", args[len(args)-1])
	case r.file == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return errors.New("-w - writes a binary file; pipe it, as in `snoopd capture -w - | wireshark -k -i -`")
	case len(args) == 1:
		r.what.Group, err = config.ParseAddr(args[0])
	}
	if err != nil {
		return err
	}
	r.what.Ports = r.only.ports
	ctx, stop := r.untilSignal()
	defer stop()
	if r.file == "" {
		return r.receive(ctx, r.print)
	}
	return r.write(ctx)
}

// receive gives use the frames in batches, of which the first is empty.
func (r *capturer) receive(ctx context.Context, use func([]bridge.Frame) error) error {
	enough := errors.New("the count is reached")
	taken := 0
	err := control.Call(ctx, r.socket, control.Request{Command: control.Capture, Capture: r.what}, func(reply control.Reply) error {
		if reply.Missed > 0 {
			r.PrintErrf("snoopd: warning: %d frames were missed, because they came faster than they were read\n", reply.Missed)
		}
		frames := reply.Frames
		for i, f := range frames {
			if !f.Copy && r.count > 0 && taken == r.count {
				frames = frames[:i]
				break
			}
			if !f.Copy {
				taken++
			}
		}
		if err := use(frames); err != nil || r.count <= 0 || taken < r.count {
			return err
		}
		return enough
	})
	if errors.Is(err, enough) {
		return nil
	}
	return err
}

// frameLine is a frame as JSON.
type frameLine struct {
	bridge.Frame
	Summary string `json:"summary"`
}

// print gives a frame one line, with the ports that it went on to.
func (r *capturer) print(frames []bridge.Frame) error {
	p := render.NewPrinter(r.OutOrStdout())
	for i, f := range frames {
		if r.json {
			_ = render.JSON(p, frameLine{Frame: f, Summary: render.Summary(f.Data, f.Length)}) // p keeps the error for Flush
		}
		if r.json || f.Copy {
			continue
		}
		var copies []string
		for j := i + 1; j < len(frames) && frames[j].Copy; j++ {
			copies = append(copies, frames[j].Port)
		}
		text := fmt.Sprintf("%s  %-6s %-3s  %s", f.Time.Local().Format("15:04:05.000"), f.Port,
			map[bool]string{false: "in", true: "out"}[f.Out], render.Summary(f.Data, f.Length))
		if len(copies) > 0 {
			text += "  -> " + strings.Join(copies, " ")
		}
		p.Line(render.Plain, text)
	}
	return p.Flush()
}

func (r *capturer) write(ctx context.Context) (err error) {
	status, err := r.ask(control.Request{Command: control.Status})
	if err != nil {
		return err
	}
	var ports []string
	for _, p := range keep(status.Status.Ports, func(p bridge.Port) bool { return r.only.hasPort(p.Name) }) {
		ports = append(ports, p.Name)
	}
	var out io.WriteCloser = os.Stdout
	var w *pcapng.Writer
	written := 0
	err = r.receive(ctx, func(frames []bridge.Frame) (err error) {
		if w == nil && r.file != "-" { // only now, so that a refusal overwrites no file
			out, err = os.OpenFile(r.file, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		}
		if w == nil && err == nil {
			w, err = pcapng.NewWriter(out, ports)
		}
		for i := 0; i < len(frames) && err == nil; i++ {
			err = w.Write(frames[i])
			written++
		}
		if err != nil {
			return err
		}
		return w.Flush()
	})
	if w == nil {
		return err
	}
	err = errors.Join(err, w.End(time.Now()), out.Close())
	if err == nil && r.file != "-" {
		return done(r.Command, r.json, fmt.Sprintf("wrote %d frames to %s", written, r.file))
	}
	return err
}

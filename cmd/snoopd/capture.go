package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/pcapng"
	"snoopd/cmd/snoopd/internal/render"
)

const (
	// standardStream is the file name that stands for standard input or output.
	standardStream = "-"

	captureFileMode = 0o600
)

// captureRun is one run of `snoopd capture`.
type captureRun struct {
	*client
	selected *selection
	capture  bridge.Capture
	path     string // of the pcapng file; "" to print the frames
	count    int    // 0 for no limit
	missed   uint64 // frames
}

func captureCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "capture [--data [GROUP]]",
		Short: "Print IGMP and MLD messages as they pass, or write them to a pcapng file",
		Long: `Print IGMP and MLD messages as they pass, or write them to a pcapng file with each port's name and the direction.
It sees what tcpdump cannot, such as frames at XDP. --past gives the latest, which the daemon always keeps.`,
		Example: `  snoopd capture --port eth1
  snoopd capture --past -w frozen.pcapng
  snoopd capture --data 239.1.1.1 -w - | wireshark -k -i -`,
		Args: cobra.ArbitraryArgs,
	})
	c.ValidArgsFunction = c.completeGroups

	r := &captureRun{client: c, selected: selectByPort(c)}
	f := c.Flags()
	f.StringVarP(&r.path, "write", "w", "", "write pcapng to this `FILE`, or with - to standard output")
	f.BoolVar(&r.capture.Past, "past", false, "give the latest control messages, and end")
	f.BoolVar(&r.capture.Data, "data", false, "add the data frames: all, or those of GROUP")
	f.IntVarP(&r.count, "count", "c", 0, "stop after `N` frames, not counting their copies")

	return c.runs(r.run)
}

func (r *captureRun) run(args []string) error {
	maxArgs := 0
	if r.capture.Data {
		maxArgs = 1
	}
	if len(args) > maxArgs {
		return fmt.Errorf("unexpected argument %q; a group goes after --data, and a port after --port", args[len(args)-1])
	}
	if r.path == standardStream && isTerminal(os.Stdout) {
		return errors.New("-w - writes a binary file; pipe it, as in `snoopd capture -w - | wireshark -k -i -`")
	}

	r.selected.resolve()
	r.capture.Ports = r.selected.ports
	if len(args) == 1 {
		group, err := config.ParseAddr(args[0])
		if err != nil {
			return err
		}
		r.capture.Group = group
	}

	ctx, stop := r.untilSignal()
	defer stop()
	switch {
	case r.path != "":
		return r.writeFile(ctx)
	case wantsJSON(r.Command):
		return r.receive(ctx, r.printJSON)
	default:
		return r.receive(ctx, r.printText)
	}
}

// receive gives the frames to handle in batches, until --count is reached.
// The first batch is empty, and shows that the daemon has accepted the request.
func (r *captureRun) receive(ctx context.Context, handle func([]bridge.Frame) error) error {
	errCountReached := errors.New("the count is reached")
	remaining := r.count
	req := control.Request{Command: control.Capture, Capture: r.capture}

	err := control.Call(ctx, r.socket, req, func(reply control.Reply) error {
		if reply.Missed > 0 {
			r.missed += reply.Missed
			r.PrintErrf("snoopd: warning: %d frames were missed, because they came faster than they were read\n", reply.Missed)
		}
		if r.count <= 0 {
			return handle(reply.Frames)
		}

		frames, originals := firstFrames(reply.Frames, remaining)
		if err := handle(frames); err != nil {
			return err
		}
		remaining -= originals
		if remaining == 0 {
			return errCountReached
		}
		return nil
	})
	if errors.Is(err, errCountReached) {
		return nil
	}
	return err
}

// firstFrames returns up to limit original frames with the copies that follow each, and the number of originals.
func firstFrames(frames []bridge.Frame, limit int) (first []bridge.Frame, originals int) {
	for i, frame := range frames {
		if frame.Copy {
			continue
		}
		if originals == limit {
			return frames[:i], originals
		}
		originals++
	}
	return frames, originals
}

// printJSON prints a line for each frame and for each copy.
func (r *captureRun) printJSON(frames []bridge.Frame) error {
	type frameJSON struct {
		bridge.Frame
		Summary string `json:"summary"`
	}

	p := render.NewPrinter(r.OutOrStdout())
	for _, frame := range frames {
		line := frameJSON{Frame: frame, Summary: render.Summary(frame.Data, frame.Length)}
		_ = render.JSON(p, line) // p keeps the error for Flush
	}
	return p.Flush()
}

// printText prints a line for each frame, which ends with the ports that its copies went to.
func (r *captureRun) printText(frames []bridge.Frame) error {
	p := render.NewPrinter(r.OutOrStdout())
	for i, frame := range frames {
		if frame.Copy {
			continue
		}

		direction := "in"
		if frame.Out {
			direction = "out"
		}
		line := fmt.Sprintf("%s  %-6s %-3s  %s",
			frame.Time.Local().Format(timeOfDay), frame.Port, direction, render.Summary(frame.Data, frame.Length))
		if ports := portsOfLeadingCopies(frames[i+1:]); len(ports) > 0 {
			line += "  -> " + strings.Join(ports, " ")
		}
		p.Line(render.Plain, line)
	}
	return p.Flush()
}

func portsOfLeadingCopies(frames []bridge.Frame) []string {
	var ports []string
	for _, frame := range frames {
		if !frame.Copy {
			break
		}
		ports = append(ports, frame.Port)
	}
	return ports
}

func (r *captureRun) writeFile(ctx context.Context) error {
	status, err := r.fetchStatus()
	if err != nil {
		return err
	}

	file := &captureFile{path: r.path, ports: keep(portNames(status.Ports), r.selected.hasPort)}
	err = r.receive(ctx, file.write)
	if file.writer == nil { // the capture never began
		return err
	}
	if err := errors.Join(err, file.close(r.missed)); err != nil {
		return err
	}

	if r.path == standardStream {
		return nil
	}
	return printSuccess(r.Command, fmt.Sprintf("wrote %d frames to %s", file.written, r.path))
}

// captureFile is a pcapng file that is opened at its first batch, so that a refused capture overwrites nothing.
type captureFile struct {
	path  string
	ports []string

	out     *os.File
	writer  *pcapng.Writer
	written int // frames
}

func (f *captureFile) open() (err error) {
	f.out = os.Stdout
	if f.path != standardStream {
		f.out, err = os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, captureFileMode)
		if err != nil {
			return err
		}
	}

	f.writer, err = pcapng.NewWriter(f.out, f.ports)
	return err
}

func (f *captureFile) write(frames []bridge.Frame) error {
	if f.writer == nil {
		if err := f.open(); err != nil {
			return err
		}
	}

	for _, frame := range frames {
		if err := f.writer.Write(frame); err != nil {
			return err
		}
		f.written++
	}
	return f.writer.Flush()
}

func (f *captureFile) close(missed uint64) error {
	return errors.Join(f.writer.End(time.Now(), missed), f.out.Close())
}

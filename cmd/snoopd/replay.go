package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/cmd/snoopd/internal/replay"
	"snoopd/snoop"
)

func replayCommand() *cobra.Command {
	var asJSON bool
	var configFile string
	cmd := &cobra.Command{
		Use: "replay FILE", Short: "Run a capture through the engine, without root or a daemon",
		Args: exactly(1, "a capture file, or - for standard input"),
		Long: "Run a pcap or pcapng capture, gzipped or not, through the engine on the capture's clock.\n" +
			"The ports are the file's interfaces if it has several, or is snoopd's own; else each sending MAC address stands for one.\n" +
			"It prints the timeline, the final table and findings.",
		Example: "  snoopd replay lan.pcap\n  snoopd capture --past -w - | snoopd replay --config /etc/snoopd.toml -",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var cfg *bridge.Config
			if configFile != "" {
				settings, err := config.Load(configFile, config.Flags{})
				if err != nil {
					return err
				}
				cfg = &settings.Switch
			}
			name, file := "standard input", os.Stdin
			if args[0] != "-" {
				name = args[0]
				file, err = os.Open(name)
				if err != nil {
					return err
				}
				defer file.Close()
			}
			if err := replayFile(cmd, file, cfg, asJSON); err != nil {
				return fmt.Errorf("cannot replay %s: %w", name, err)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&configFile, "config", "", "use the timers, VLANs and port settings of this TOML `FILE`")
	jsonFlag(cmd, &asJSON)
	return cmd
}

// replayFile prints the timeline as it goes, since it may not fit in memory.
func replayFile(cmd *cobra.Command, file *os.File, cfg *bridge.Config, asJSON bool) error {
	if term.IsTerminal(int(file.Fd())) {
		return errors.New("it is a terminal; pipe a capture in, or name a file")
	}
	p := render.NewPrinter(cmd.OutOrStdout()) // keeps its first error for Flush
	in := newProgress(file, cmd.ErrOrStderr())
	const opening = `{"timeline":[`
	separator := opening
	result, err := replay.Run(in, cfg, func(at time.Duration, ev *snoop.Event) {
		if !asJSON {
			in.clear()
			p.Event(fmt.Sprintf("%9.3f", at.Seconds()), ev)
		} else if text, err := render.Marshal(jsonEvent(*ev)); err == nil {
			_, _ = p.WriteString(separator + string(text))
			separator = ","
		}
	})
	in.clear()
	if err != nil {
		return err
	}
	if result.Incomplete != "" {
		cmd.PrintErrln("snoopd: warning:", render.Safe(result.Incomplete))
	}
	if asJSON {
		if separator == opening {
			_, _ = p.WriteString(opening)
		}
		text, err := render.Marshal(result)
		if err != nil {
			return err
		}
		_, _ = p.WriteString("]," + string(text[1:]) + "\n")
		return p.Flush()
	}
	m := result.Messages
	p.Line(render.Plain, "")
	p.Line(render.Plain, fmt.Sprintf("%d frames in %.1f s: %d queries, %d reports, %d leaves, %d other, %d invalid, %d PIM hellos",
		result.Frames, result.Duration, m.Query, m.Report, m.Leave, m.Other, m.Invalid, result.Hellos))
	p.Queriers(result.Queriers)
	p.Line(render.Plain, "")
	p.Groups(result.Groups)
	p.Warnings("finding", result.Findings)
	return p.Flush()
}

// progress tells how far a large file has been read.
type progress struct {
	file       *os.File
	out        io.Writer
	terminal   bool
	size, read int64
	told       time.Time
	showing    bool
}

func newProgress(file *os.File, out io.Writer) *progress {
	p := &progress{file: file, out: out, terminal: term.IsTerminal(int(os.Stderr.Fd()))}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		p.size = info.Size()
	}
	return p
}

func (p *progress) Read(b []byte) (int, error) {
	const large = 64 << 20
	n, err := p.file.Read(b)
	every := 5 * time.Second
	if p.terminal {
		every = 200 * time.Millisecond
	}
	p.read += int64(n)
	if p.read >= large && time.Since(p.told) >= every {
		p.told = time.Now()
		text := fmt.Sprintf("read %d MiB", p.read>>20)
		if p.size > 0 {
			text += fmt.Sprintf(" of %d (%d%%)", p.size>>20, 100*p.read/p.size)
		}
		p.showing = p.terminal
		if p.terminal {
			_, _ = fmt.Fprint(p.out, "\r\x1b[K", text)
		} else {
			_, _ = fmt.Fprintln(p.out, "snoopd:", text)
		}
	}
	return n, err
}

func (p *progress) clear() {
	if p.showing {
		p.showing = false
		_, _ = fmt.Fprint(p.out, "\r\x1b[K")
	}
}

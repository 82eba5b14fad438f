package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/cmd/snoopd/internal/replay"
	"snoopd/snoop"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay FILE",
		Short: "Run a capture through the engine, without root or a daemon",
		Long: `Run a pcap or pcapng capture, gzipped or not, through the engine on the capture's clock.
The ports are the file's interfaces if it has several, or is snoopd's own; else each sending MAC address stands for one.
It prints the timeline, the final table and findings.`,
		Example: `  snoopd replay lan.pcap
  snoopd capture --past -w - | snoopd replay --config /etc/snoopd.toml -`,
		Args: oneArg("a capture file, or - for standard input"),
	}
	configFile := cmd.Flags().String("config", "", "use the timers, VLANs and port settings of this TOML `FILE`")
	addJSONFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error { return runReplay(cmd, args[0], *configFile) }
	return cmd
}

func runReplay(cmd *cobra.Command, path, configFile string) error {
	var cfg *bridge.Config
	if configFile != "" {
		settings, err := config.Load(configFile, config.Flags{})
		if err != nil {
			return err
		}
		cfg = &settings.Switch
	}

	name := "standard input"
	input := os.Stdin
	if path != standardStream {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		name = path
		input = file
	}

	if err := replayFile(cmd, input, cfg); err != nil {
		return fmt.Errorf("cannot replay %s: %w", name, err)
	}
	return nil
}

// replayFile prints each event as it happens, since the whole timeline may not fit in memory.
func replayFile(cmd *cobra.Command, file *os.File, cfg *bridge.Config) error {
	if isTerminal(file) {
		return errors.New("it is a terminal; pipe a capture in, or name a file")
	}

	asJSON := wantsJSON(cmd)
	p := render.NewPrinter(cmd.OutOrStdout())
	jsonOut := replayJSON{out: p}
	input := newProgressReader(file, cmd.ErrOrStderr())

	result, err := replay.Run(input, cfg, func(at time.Duration, event *snoop.Event) {
		if asJSON {
			jsonOut.addEvent(event)
			return
		}
		input.eraseLine()
		p.Event(fmt.Sprintf("%9.3f", at.Seconds()), event)
	})
	input.eraseLine()
	if err != nil {
		return err
	}

	if result.Incomplete != "" {
		cmd.PrintErrln("snoopd: warning:", render.Safe(result.Incomplete))
	}
	if asJSON {
		return jsonOut.finish(result)
	}
	return printReplayResult(p, result)
}

func printReplayResult(p *render.Printer, result *replay.Result) error {
	m := result.Messages
	p.Line(render.Plain, "")
	p.Line(render.Plain, fmt.Sprintf("%d frames in %.1f s: %d queries, %d reports, %d leaves, %d other, %d invalid, %d PIM hellos",
		result.Frames, result.Duration, m.Query, m.Report, m.Leave, m.Other, m.Invalid, result.Hellos))
	p.Queriers(result.Queriers)

	p.Line(render.Plain, "")
	p.Groups(render.Guests{}.Memberships(result.Groups))
	printReplayedStreams(p, result.Streams)
	p.Warnings("finding", result.Findings)
	return p.Flush()
}

func printReplayedStreams(p *render.Printer, streams []replay.Stream) {
	var lines []string
	for _, s := range streams {
		lines = append(lines, render.CapturedStream(s.Group, s.Source, s.VLAN, s.Payload))
	}
	p.Streams(lines)
}

// replayJSON writes one JSON object in pieces: the events under "timeline", then the fields of the result.
type replayJSON struct {
	out     *render.Printer // keeps its first error for Flush
	started bool
}

const timelineOpening = `{"timeline":[`

func (j *replayJSON) addEvent(event *snoop.Event) {
	text, err := render.Marshal(normalizeEvent(*event))
	if err != nil {
		return // a damaged capture can give a time that JSON cannot hold
	}

	prefix := ","
	if !j.started {
		prefix = timelineOpening
		j.started = true
	}
	_, _ = j.out.WriteString(prefix + string(text))
}

func (j *replayJSON) finish(result *replay.Result) error {
	object, err := render.Marshal(result)
	if err != nil {
		return err
	}
	fields := bytes.TrimPrefix(object, []byte("{"))

	if !j.started {
		_, _ = j.out.WriteString(timelineOpening)
	}
	_, _ = j.out.WriteString("]," + string(fields) + "\n")
	return j.out.Flush()
}

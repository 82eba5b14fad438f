// Package replay shows what a snooping switch would make of a capture file: who joined and left,
// who the queriers and routers are, and what is wrong on the network. It is `snoopd replay`.
//
// It reads the control messages out of the file, works out where the capture was made,
// and gives the messages to the engine on the capture's own clock.
package replay

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// Messages counts IGMP and MLD messages.
type Messages struct {
	Query   int `json:"query"`
	Report  int `json:"report"`
	Leave   int `json:"leave"`
	Other   int `json:"other"`
	Invalid int `json:"invalid"`
}

// Result is the state at the end of a capture.
type Result struct {
	Frames   int                `json:"frames"`
	Duration float64            `json:"duration_s"`
	Messages Messages           `json:"messages"`
	Hellos   int                `json:"pim_hellos"`
	Groups   []snoop.Membership `json:"groups"`
	Queriers []snoop.Querier    `json:"queriers"`
	Routers  []snoop.Router     `json:"routers"`
	Streams  []Stream           `json:"streams"`
	Findings []string           `json:"findings"`
	// Incomplete says why the file could not be read to its end, if it could not.
	Incomplete string `json:"incomplete"`
}

// Run replays a pcap or pcapng file, gzipped or not. cfg is a switch's settings, or nil for
// those that the capture suggests. timeline gets each event and its time into the capture.
func Run(file io.Reader, cfg *bridge.Config, timeline func(time.Duration, *snoop.Event)) (*Result, error) {
	capture, err := openCapture(file)
	if err != nil {
		return nil, err
	}

	reader := newMessageReader(capture)
	first, readErr := reader.take(lookAhead)
	start := cmp.Or(reader.first, time.Unix(0, 0))
	player := newPlayer(findCapturePoint(first, capture.bySnoopd, cfg), start, timeline)

	for _, m := range first {
		player.play(m)
	}
	if readErr == nil {
		readErr = player.playRest(reader)
	}
	if reader.unreadable > 0 && reader.unreadable == reader.frames {
		return nil, reader.linkErr
	}

	player.advance(reader.last)
	if reader.frames > 0 {
		player.advance(capture.end)
	}

	result := player.finish()
	result.addFileFacts(reader, player.zeroChecksums, readErr)
	return result, nil
}

// addFileFacts adds the counts and findings that concern the file, and not the network.
// readErr is the error that ended the file.
func (r *Result) addFileFacts(reader *messageReader, zeroChecksums int, readErr error) {
	r.Frames = reader.frames
	r.Streams = reader.streams.list(reader.capture.missedFrames)

	for reason, n := range reader.invalid {
		if n > 0 {
			r.Messages.Invalid += n
			r.Findings = append(r.Findings, fmt.Sprintf("%d messages were invalid and changed nothing: %v", n, igmp.Error(reason)))
		}
	}
	if zeroChecksums > 0 {
		r.Findings = append(r.Findings, fmt.Sprintf(
			"%d messages have a zero IP checksum, as in a capture made on their sender; they were accepted", zeroChecksums))
	}
	if reader.unreadable > 0 {
		r.Findings = append(r.Findings, fmt.Sprintf("%d frames from an interface were skipped: %v", reader.unreadable, reader.linkErr))
	}

	r.Incomplete = explainEarlyEnd(readErr, reader.frames)
	if r.Incomplete != "" {
		r.Findings = append(r.Findings, r.Incomplete)
	}
}

// explainEarlyEnd says why a file could not be read to its end. It returns nothing for a whole file.
func explainEarlyEnd(readErr error, frames int) string {
	switch {
	case errors.Is(readErr, io.ErrUnexpectedEOF):
		return fmt.Sprintf("the file is cut off (truncated) after %d frames; this is the result so far", frames)
	case errors.Is(readErr, io.EOF):
		return ""
	}
	return fmt.Sprintf("the file is damaged after %d frames (%v); this is the result so far", frames, readErr)
}

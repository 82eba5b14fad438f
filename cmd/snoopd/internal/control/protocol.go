// Package control connects snoopd's commands to the running daemon. It has both ends of the daemon's Unix socket.
//
// A client sends one JSON request on a line. The daemon sends JSON replies, one
// on a line, until one says that it is the last.
package control

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"snoopd/bridge"
	"snoopd/snoop"
)

// The limits of a request.
const (
	maxRequestLen = 64 << 10

	// MinInterval is the shortest time between two samples of Streams.
	MinInterval = 100 * time.Millisecond
	// MaxLook is the longest time that Why waits for a frame of the stream.
	MaxLook = time.Minute
)

// Command names what a request is for.
type Command string

// The commands.
const (
	Status       Command = "status"
	Groups       Command = "groups"
	MACs         Command = "fdb"
	Why          Command = "why"
	Monitor      Command = "monitor"
	Streams      Command = "streams"
	Reload       Command = "reload"
	Flush        Command = "flush"
	AddStatic    Command = "add"
	RemoveStatic Command = "del"
	Detach       Command = "detach"
	Capture      Command = "capture"
	AddPorts     Command = "add-ports"
	RemovePorts  Command = "del-ports"
)

// Request is a command with its arguments. Each field's comment names the commands that read it.
type Request struct {
	Command Command `json:"command"`

	Hosts       bool               `json:"hosts,omitzero"`        // Groups: list the known hosts too
	Question    bridge.Question    `json:"question,omitzero"`     // Why
	Interval    time.Duration      `json:"interval_ns,omitzero"`  // Streams: the time between samples
	Look        time.Duration      `json:"look_ns,omitzero"`      // Why: how long to wait for a frame
	Capture     bridge.Capture     `json:"capture,omitzero"`      // Capture
	Scope       bridge.Scope       `json:"scope,omitzero"`        // Flush
	FlushGroups bool               `json:"flush_groups,omitzero"` // Flush
	FlushMACs   bool               `json:"flush_macs,omitzero"`   // Flush
	Static      bridge.StaticGroup `json:"static,omitzero"`       // AddStatic, RemoveStatic
	Ports       []bridge.PortEdit  `json:"ports,omitzero"`        // AddPorts, RemovePorts
	StateDir    string             `json:"state_dir,omitzero"`    // Detach: only the switch with this directory
}

// Reply is the answer to a request, or a part of it. Each field's comment names the commands that set it.
type Reply struct {
	Last  bool   `json:"last,omitzero"`
	Error string `json:"error,omitzero"`

	Status      *bridge.Status      `json:"status,omitzero"`       // Status
	Groups      []snoop.Membership  `json:"groups,omitzero"`       // Groups: one page
	MACs        []bridge.MAC        `json:"fdb,omitzero"`          // MACs
	Answers     []bridge.Answer     `json:"answers,omitzero"`      // Why, in the first release's form
	Explanation *bridge.Explanation `json:"explanation,omitzero"`  // Why
	Frames      []bridge.Frame      `json:"frames,omitzero"`       // Capture
	Event       *snoop.Event        `json:"event,omitzero"`        // Monitor
	Missed      uint64              `json:"missed,omitzero"`       // Capture, Monitor: what a slow client lost
	Sample      *Sample             `json:"sample,omitzero"`       // Streams
	Flushed     *Flushed            `json:"flushed,omitzero"`      // Flush
	OtherSwitch bool                `json:"other_switch,omitzero"` // Detach: StateDir is not this daemon's
}

// Sample holds the counters of every stream at one time.
type Sample struct {
	Elapsed time.Duration   `json:"elapsed_ns"`
	Ports   []string        `json:"ports"`
	Streams []bridge.Stream `json:"streams"`
}

// Flushed counts the entries that a flush removed.
type Flushed struct {
	Groups int `json:"groups"`
	MACs   int `json:"macs"`
}

func readRequest(r io.Reader) (Request, error) {
	line, err := bufio.NewReader(io.LimitReader(r, maxRequestLen)).ReadBytes('\n')
	if err != nil && len(line) == maxRequestLen {
		return Request{}, errors.New("the request is over 64 KiB")
	}
	if err != nil {
		return Request{}, fmt.Errorf("unreadable request: %w", err)
	}

	var req Request
	if err := json.Unmarshal(line, &req); err != nil {
		return Request{}, fmt.Errorf("unreadable request: %w", err)
	}
	return req, nil
}

// Package control is the daemon's socket: one JSON request on a line, then
// JSON replies, one on a line, until one says that it is the last.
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

const maxRequest = 64 << 10

// Command says what is asked for.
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

// Request is a command and those arguments that it takes.
type Request struct {
	Command     Command            `json:"command"`
	Hosts       bool               `json:"hosts,omitzero"`
	Question    bridge.Question    `json:"question,omitzero"`
	Interval    time.Duration      `json:"interval_ns,omitzero"`
	Look        time.Duration      `json:"look_ns,omitzero"` // at the traffic, for Why
	Capture     bridge.Capture     `json:"capture,omitzero"`
	Scope       bridge.Scope       `json:"scope,omitzero"`
	FlushGroups bool               `json:"flush_groups,omitzero"`
	FlushMACs   bool               `json:"flush_macs,omitzero"`
	Static      bridge.StaticGroup `json:"static,omitzero"`
	Ports       []bridge.PortEdit  `json:"ports,omitzero"`
	StateDir    string             `json:"state_dir,omitzero"` // detach only the switch that has it
}

// onlyLooks reports whether the members of the socket's group may ask this. They may not read others' data.
func (r Request) onlyLooks() bool {
	switch r.Command {
	case Status, Groups, MACs, Why, Monitor, Streams:
		return true
	}
	return r.Command == Capture && !r.Capture.Data
}

// Reply is a part of the answer.
type Reply struct {
	Last  bool   `json:"last,omitzero"`
	Error string `json:"error,omitzero"`

	Status      *bridge.Status      `json:"status,omitzero"`
	Groups      []snoop.Membership  `json:"groups,omitzero"`
	MACs        []bridge.MAC        `json:"fdb,omitzero"`
	Answers     []bridge.Answer     `json:"answers,omitzero"`
	Explanation *bridge.Explanation `json:"explanation,omitzero"`
	Frames      []bridge.Frame      `json:"frames,omitzero"`
	Event       *snoop.Event        `json:"event,omitzero"`
	Missed      uint64              `json:"missed,omitzero"`
	Sample      *Sample             `json:"sample,omitzero"`
	Flushed     *Flushed            `json:"flushed,omitzero"`
	// OtherSwitch answers a Detach that names another state directory.
	OtherSwitch bool `json:"other_switch,omitzero"`
}

// Sample is the streams' totals at one time.
type Sample struct {
	Elapsed time.Duration   `json:"elapsed_ns"`
	Ports   []string        `json:"ports"`
	Streams []bridge.Stream `json:"streams"`
}

// Flushed counts what a flush forgot.
type Flushed struct {
	Groups int `json:"groups"`
	MACs   int `json:"macs"`
}

func readRequest(r io.Reader) (req Request, err error) {
	line, err := bufio.NewReader(io.LimitReader(r, maxRequest)).ReadBytes('\n')
	if len(line) == maxRequest && err != nil {
		return req, errors.New("the request is over 64 KiB")
	}
	if err == nil {
		err = json.Unmarshal(line, &req)
	}
	if err != nil {
		return req, fmt.Errorf("unreadable request: %w", err)
	}
	return req, nil
}

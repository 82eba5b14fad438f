package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

const defaultLook = 1200 * time.Millisecond

// whyRun is one run of `snoopd why`.
type whyRun struct {
	*client
	selected *selection
	source   string
	vlan     uint16
	from     string
	look     time.Duration
}

func whyCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "why GROUP",
		Short: "Say whether a stream arrives, which ports get it, and why",
		Example: `  snoopd why 239.1.1.1
  snoopd why 232.1.1.1 --source 10.0.0.9 --vlan 10 --port eth2`,
		Args: oneArg("a group"),
	})
	c.ValidArgsFunction = c.completeGroups

	r := &whyRun{client: c, selected: selectByPort(c)}
	f := c.Flags()
	f.StringVar(&r.source, "source", "", "the sender's `IP` address; without it, any")
	f.Uint16Var(&r.vlan, "vlan", 0, "the stream's VLAN `N`; without it, the one that it arrives in, or else the untagged one")
	f.StringVar(&r.from, "from", "", "the `PORT` on which the stream comes in")
	f.DurationVar(&r.look, "look", defaultLook, "wait so long for a frame of the stream; 0 asks only the table")
	completeFlags(c.Command, c.completePorts, "from")

	return c.runs(r.run)
}

func (r *whyRun) run(args []string) error {
	question, err := r.parseQuestion(args[0])
	if err != nil {
		return err
	}
	if r.look < 0 || r.look > control.MaxLook {
		return fmt.Errorf("--look takes a time from 0s to %gs", control.MaxLook.Seconds())
	}
	if err := r.selected.check(); err != nil {
		return err
	}

	reply, err := r.call(control.Request{Command: control.Why, Question: question, Look: r.look})
	if err != nil {
		return err
	}

	explanation := explanationIn(reply)
	explanation.Ports = keep(explanation.Ports, func(fate bridge.Fate) bool { return r.selected.hasPort(fate.Port) })
	return printResult(r.Command, explanation, func(p *render.Printer) { p.Explanation(question, explanation) })
}

func (r *whyRun) parseQuestion(groupArg string) (bridge.Question, error) {
	group, err := config.ParseAddr(groupArg)
	if err != nil {
		return bridge.Question{}, err
	}

	var source netip.Addr
	if r.source != "" {
		source, err = config.ParseAddr(r.source)
		if err != nil {
			return bridge.Question{}, fmt.Errorf("--source: %w", err)
		}
	}

	if err := bridge.CheckStream(r.vlan, group, source); err != nil {
		return bridge.Question{}, err
	}
	return bridge.Question{VLAN: r.vlan, Group: group, Source: source, From: r.from}, nil
}

// explanationIn returns the reply's explanation. An older daemon sends only Answers, from which it makes one.
func explanationIn(reply control.Reply) *bridge.Explanation {
	if reply.Explanation != nil {
		return reply.Explanation
	}

	explanation := &bridge.Explanation{}
	for _, answer := range reply.Answers {
		explanation.Ports = append(explanation.Ports, bridge.Fate{Answer: answer})
	}
	return explanation
}

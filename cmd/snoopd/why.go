package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/farend"
	"snoopd/cmd/snoopd/internal/receiver"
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
		Short: "Say whether a stream arrives, who gets it, and why",
		Long: `Say whether a stream arrives, who gets it, and why. As root, it follows the stream into containers, up to their sockets.
GROUP may have a UDP port, or be a udp:// or rtp:// URL, or mdns or ssdp.
With --bridge and no daemon there, it watches that bridge by itself for a moment, and changes nothing.`,
		Example: `  snoopd why 239.1.1.1
  snoopd why udp://@239.1.1.1:5000 --bridge docker0
  snoopd why 232.1.1.1 --source 10.0.0.9 --vlan 10 --port eth2`,
		Args: oneArg("a group"),
	})
	c.takesSeveral = true
	c.ValidArgsFunction = c.completeGroups

	r := &whyRun{client: c, selected: selectByPort(c)}
	f := c.Flags()
	f.StringVar(&r.source, "source", "", "the sender's `IP` address; without it, any")
	f.Uint16Var(&r.vlan, "vlan", 0, "the stream's VLAN `N`; without it, the one that it arrives in, or else the untagged one")
	f.StringVar(&r.from, "from", "", "the `PORT` on which the stream comes in")
	f.DurationVar(&r.look, "look", defaultLook, "wait so long for a frame of the stream; 0 reads only the table")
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

	if r.bridgeName != "" && !control.Listens(r.socket) {
		stop, err := r.watchAlone()
		if err != nil {
			return err
		}
		defer stop()
	}

	answers, err := r.explainAll(question)
	if errors.Is(err, control.ErrNoDaemon) {
		return fmt.Errorf("%w; with --bridge BRIDGE, this command needs no daemon", err)
	}
	if err != nil {
		return err
	}
	return r.print(answers)
}

// explainAll searches the switches at once. Of several, it leaves out those that lack the ports which the user has named.
func (r *whyRun) explainAll(question receiver.Question) ([]render.Why, error) {
	clients := r.each()
	answers := make([]render.Why, len(clients))
	errs := make([]error, len(clients))

	var searches sync.WaitGroup
	for i, c := range clients {
		searches.Go(func() { answers[i], errs[i] = r.explain(c, question) })
	}
	searches.Wait()

	var found []render.Why
	var notes []string
	for i, answer := range answers {
		switch {
		case errs[i] == nil && len(clients) > 1:
			answer.Switch = clients[i].switchName
			found = append(found, answer)
		case errs[i] == nil:
			found = append(found, answer)
		case !errors.Is(errs[i], errNotAPort):
			notes = append(notes, fmt.Sprintf("%s was not searched: %v", clients[i].switchName, errs[i]))
		}
	}

	if len(found) == 0 {
		return nil, errs[0]
	}
	for _, note := range notes {
		r.PrintErrln("snoopd: warning:", render.Safe(note))
	}
	return found, nil
}

// explain has one switch look at the stream, and meanwhile looks past its ports.
func (r *whyRun) explain(c *client, question receiver.Question) (render.Why, error) {
	status, err := c.fetchStatus()
	if err != nil {
		return render.Why{}, err
	}
	around := c.surround(status, farend.Thorough)
	defer around.close()

	selected, err := r.selectedPorts(around)
	if err != nil {
		return render.Why{}, err
	}
	if r.from != "" {
		if question.From, err = onePort("--from", r.from, around.ports(r.from)); err != nil {
			return render.Why{}, err
		}
	}

	survey := receiver.Begin(question, status, around.ends)
	reply, err := c.call(control.Request{Command: control.Why, Question: question.Question, Look: r.look})
	if err != nil {
		return render.Why{}, err
	}

	answer := render.Why{Explanation: explanationIn(reply), Question: question.Question, Folds: selected == nil}
	survey.End()

	answer.Guests = around.guests()
	survey.Complete(answer.Explanation, answer.Guests.Label)
	answer.Senders = sendersOf(answer, around)
	answer.Ports = keep(answer.Ports, func(f bridge.Fate) bool { return selected == nil || slices.Contains(selected, f.Port) })
	return answer, nil
}

// selectedPorts returns nil without --port. Among several switches, each need have only some of the ports.
func (r *whyRun) selectedPorts(around *surroundings) (selected []string, _ error) {
	for _, name := range r.selected.ports {
		ports := around.ports(name)
		if len(ports) == 0 && len(r.several) == 0 {
			return nil, notAPort("--port", name)
		}
		selected = append(selected, ports...)
	}

	if len(selected) == 0 && len(r.selected.ports) > 0 {
		return nil, notAPort("--port", r.selected.ports[0])
	}
	return selected, nil
}

// sendersOf names the guests that are themselves the streams' sources, and do not only pass them on.
func sendersOf(answer render.Why, around *surroundings) map[netip.Addr]string {
	senders := map[netip.Addr]string{}
	for _, s := range answer.Streams {
		if slices.Contains(around.directory.Ports(s.Source.String()), s.Ingress) {
			senders[s.Source] = answer.Guests[s.Ingress]
		}
	}
	return senders
}

func (r *whyRun) print(answers []render.Why) error {
	p := render.NewPrinter(r.OutOrStdout())
	if wantsJSON(r.Command) {
		return errors.Join(p.ExplanationsJSON(answers), p.Flush())
	}

	// A switch that knows nothing of the stream takes a part of one line.
	var concerned []render.Why
	var others []string
	for _, answer := range answers {
		isTouched := func(f bridge.Fate) bool { return f.Membership != "none" || strings.HasPrefix(f.Cause, "join") }
		isConcerned := len(answer.Streams)+len(answer.Notes) > 0 || slices.ContainsFunc(answer.Ports, isTouched)
		if answer.Switch != "" && answer.Folds && !isConcerned {
			others = append(others, answer.Switch)
		} else {
			concerned = append(concerned, answer)
		}
	}

	for i, answer := range concerned {
		p.Explanation(answer)
		if i < len(concerned)-1 || len(others) > 0 {
			p.Line(render.Plain, "")
		}
	}

	if len(others) > 0 {
		p.Line(render.Plain, "no stream arrives, and nobody has joined, on "+strings.Join(others, ", "))
	}
	return p.Flush()
}

func (r *whyRun) parseQuestion(text string) (receiver.Question, error) {
	stream, err := config.ParseStream(text)
	if err != nil {
		return receiver.Question{}, err
	}

	if r.source != "" {
		stream.Source, err = config.ParseAddr(r.source)
		if err != nil {
			return receiver.Question{}, fmt.Errorf("--source: %w", err)
		}
	}

	question := bridge.Question{VLAN: r.vlan, Group: stream.Group, Source: stream.Source}
	return receiver.Question{Question: question, UDPPort: stream.UDPPort}, bridge.CheckStream(r.vlan, stream.Group, stream.Source)
}

// explanationIn returns the reply's explanation. An older daemon sends only Answers, from which it makes one.
func explanationIn(reply control.Reply) *bridge.Explanation {
	if x := reply.Explanation; x != nil {
		for i, s := range x.Streams { // an older daemon reads no payload
			x.Streams[i].Payload = cmp.Or(s.Payload, &bridge.Payload{UDPPorts: []uint16{}})
		}
		return x
	}

	explanation := &bridge.Explanation{}
	for _, answer := range reply.Answers {
		explanation.Ports = append(explanation.Ports, bridge.Fate{Answer: answer})
	}
	return explanation
}

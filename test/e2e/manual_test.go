package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/test/lab"
)

// example is the shell commands under one heading of the manual.
type example struct {
	heading string
	steps   []step
}

type step struct {
	command string
	output  string // as a console block shows it
	last    bool   // of its block
}

// installs matches the blocks that build or install, which the tests of the packages and the VM test stand for.
var installs = regexp.MustCompile(`(?m)^(go|scripts/\S+|systemctl) `)

func examplesOf(page string) (examples []example) {
	heading := ""
	for i, part := range strings.Split(page, "```") {
		language, block, _ := strings.Cut(part, "\n")
		if i%2 == 0 {
			for _, match := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(part, -1) {
				heading = match[1]
			}
		} else if (language == "sh" || language == "console") && !installs.MatchString(block) {
			if len(examples) == 0 || examples[len(examples)-1].heading != heading {
				examples = append(examples, example{heading: heading})
			}
			e := &examples[len(examples)-1]
			e.steps = append(e.steps, stepsOf(language, block)...)
		}
	}
	return examples
}

func stepsOf(language, block string) (steps []step) {
	for line := range strings.Lines(block) {
		command, prompted := strings.CutPrefix(strings.TrimSpace(line), "$ ")
		if prompted || language == "sh" {
			steps = append(steps, step{command: command})
		} else {
			steps[len(steps)-1].output += line
		}
	}
	steps[len(steps)-1].last = true
	return steps
}

// varying matches the words that differ from run to run: counts, rates, times and made-up addresses.
var varying = regexp.MustCompile(`^(\d+(\.\d+)?[kM]?|(\d+m)?[\d.]+s|fe80::[0-9a-f:]+)[,;]?$`)

func steady(output string) []string {
	words := strings.Fields(output)
	for i, word := range words {
		words[i] = varying.ReplaceAllString(word, "*")
	}
	return words
}

// stage is the network that the manual takes for granted. A comment such as "# on B" picks one of its machines.
type stage struct {
	*rig
	machines map[string]*lab.Net
}

func newStage(r *rig, heading string) stage {
	s := stage{rig: r, machines: map[string]*lab.Net{"": r.Net}}
	sender := r.Host("eth1")
	sender.StreamOf(group, 1316, 3*time.Minute)
	if heading == "Join several switches" {
		b := r.NewNet()
		r.Connect("eth4", b, "eth4")
		receiver := b.Host("eth2")
		receiver.Join(group)
		for _, port := range []string{"eth1", "eth4"} { // so that A wins MLD's election too
			r.Sh("ip link set " + port + " address 02:00:00:00:00:0" + port[3:])
		}
		s.machines["B"], s.machines["sender"], s.machines["receiver"] = b, sender.Net, receiver.Net
		return s
	}
	viewer, third, fourth := r.Host("eth2"), r.Host("eth3"), r.Host("eth4")
	viewer.Join(group)
	switch heading {
	case "Carry IPTV from a router":
		r.every(2*time.Second, sender, sender.Query(routerAddress, 125*time.Second))
	case "snoopd", "Find a missing stream":
		r.SetMTU("eth3", 1280)
		third.Join(group)
		fourth.Join(group, viewer)
	case "Make a box with several NICs a switch":
		third.Join(ssm, sender)
	}
	r.Sh("ip link add cap0 up type veth")
	r.Sh("ip link add docker0 up type bridge")
	var guests []*lab.Host
	for _, port := range []string{"veth-cam", "veth-tv", "veth-db"} {
		guests = append(guests, r.Host(port))
		r.Sh("ip link set " + port + " master docker0")
	}
	guests[0].StreamOf(group, 1316, 3*time.Minute)
	guests[1].Join(group)
	return s
}

// shell returns the machine of a command, and what runs it there with a /run of its own.
func (s stage) shell(command string) (*lab.Net, []string) {
	name := ""
	if match := regexp.MustCompile(`# on (\w+)`).FindStringSubmatch(command); match != nil {
		name = match[1]
	}
	s.expect(s.machines[name] != nil, "the stage has no machine %q", name)
	run := filepath.Join(s.Dir, "run"+name)
	s.Check(os.MkdirAll(run, 0o755))
	return s.machines[name], []string{
		"env", "PATH=" + filepath.Dir(s.Binary) + ":" + os.Getenv("PATH"),
		"unshare", "--mount", "sh", "-c", `mount --bind "$0" /run && exec ` + command, run,
	}
}

// background starts a command, which must then last to the end of the test.
func (s stage) background(command string) {
	machine, words := s.shell(command)
	log, err := os.CreateTemp(s.Dir, "log")
	s.Check(err)
	defer log.Close()
	cmd, ended := exec.Command(words[0], words[1:]...), make(chan error, 1)
	cmd.Stdout, cmd.Stderr = log, log
	machine.Start(cmd)
	go func() { ended <- cmd.Wait() }()
	s.Defer(func() {
		if text, _ := os.ReadFile(log.Name()); len(ended) > 0 {
			s.t.Errorf("%s ended: %v\n%s", command, <-ended, text)
		}
	})
}

func (s stage) play(st step) {
	line, comment, _ := strings.Cut(st.command, "#")
	line, inBackground := strings.CutSuffix(strings.TrimSpace(line), "&")
	switch {
	case inBackground:
		s.background(line + " #" + comment)
		return
	case strings.HasPrefix(line, "snoopd run"):
		s.expect(st.last, "%s keeps the terminal, so the lines after it never run", line)
		s.background(st.command)
		s.play(step{command: "snoopd status --wait"})
		return
	}
	machine, words := s.shell(st.command)
	s.Eventually(2*lab.Patience, func() error { // until the switch has settled
		out, err := machine.Try(words...)
		if strings.HasPrefix(line, "tc filter") && strings.Contains(out, "TC classifier not found") {
			return nil // this kernel has no matchall; the VM test's have
		}
		s.expect(err == nil, "%s: %v\n%s", st.command, err, out)
		if st.output != "" && !slices.Equal(steady(out), steady(st.output)) {
			return fmt.Errorf("$ %s\n%s--- but the manual has:\n%s", st.command, out, st.output)
		}
		return nil
	})
}

func TestTheManualsExamples(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob("../../docs/*.md") // the pattern is valid
	count := 0
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range examplesOf(string(text)) {
			count++
			t.Run(filepath.Base(page)+"/"+e.heading, func(t *testing.T) {
				s := newStage(newRig(t, ""), e.heading)
				if !slices.ContainsFunc(e.steps, func(st step) bool { return strings.HasPrefix(st.command, "snoopd run") }) {
					s.play(step{command: "snoopd run eth1 eth2 eth3 eth4", last: true})
				}
				for _, st := range e.steps {
					s.play(st)
				}
			})
		}
	}
	if count < 10 {
		t.Errorf("found only %d examples", count)
	}
}

package e2e

import (
	"fmt"
	"net/netip"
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

// installs matches the blocks that build, install or route, which the tests of the packages and the VM test stand for.
var installs = regexp.MustCompile(`(?m)^(go|scripts/\S+|systemctl|igmpproxy) `)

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
var varying = regexp.MustCompile(`^(\d+(\.\d+)?[kM]?|(\d+m)?[\d.]+s|fe80::[0-9a-f:]+)[,;)]?$`)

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
	viewer, third := r.Host("eth2"), r.Host("eth3")
	r.Host("eth4")
	viewer.Join(group)
	r.Sh("ip link add cap0 up type veth")

	switch heading {
	case "Carry IPTV from a router":
		r.every(2*time.Second, sender, sender.Query(routerAddress, 125*time.Second))
	case "Make a box with several NICs a switch":
		third.Join(ssm, sender)
	case "Snoop for a hypervisor on a LAN":
		r.Sh("ip link add vmbr0 up type bridge")
		r.Sh("ip link add eno1 up master vmbr0 type vxlan id 1 dstport 4789")
		r.Sh("ip link set eth2 master vmbr0")
	default:
		s.likeDocker()
	}
	return s
}

// likeDocker sets up what the VM test has under real Docker.
func (s stage) likeDocker() {
	s.Sh("ip link add docker0 up type bridge")
	s.Sh("ip link add br-d820d3efb840 up type bridge")
	s.Sh("ip link add veth9 up master br-d820d3efb840 type veth")
	s.Sh("ip link add veth8 up master br-d820d3efb840 type veth")

	var listed []string
	for i, c := range []struct{ name, port, program string }{
		{"cam", "veth7346f34", "iperf -c 239.1.1.1 -p 5000 -u -b 200k -t 170"},
		{"tv", "veth59fb85f", "iperf -s -u -B 239.1.1.1 -p 5000"},
		{"recorder", "veth31365e0", "iperf -s -u -B 239.1.1.1 -p 5004"},
	} {
		h := s.NewHost(c.port)
		h.IP = netip.AddrFrom4([4]byte{172, 17, 0, byte(2 + i)})
		h.Plug(s.Net)
		s.Sh("ip link set " + c.port + " master docker0")

		words := strings.Fields(c.program)
		h.Start(exec.Command(words[0], words[1:]...))
		listed = append(listed, listedContainer(c.name, h))
	}
	s.mockDocker().answer("/containers/json", "["+strings.Join(listed, ",")+"]")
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
	count := 0
	for page, text := range readManual(t) {
		for _, e := range examplesOf(text) {
			count++
			t.Run(filepath.Base(page)+"/"+e.heading, func(t *testing.T) {
				s := newStage(newRig(t, ""), e.heading)
				needsNoDaemon := regexp.MustCompile(`^snoopd (run|why.*--bridge)`)
				if !slices.ContainsFunc(e.steps, func(st step) bool { return needsNoDaemon.MatchString(st.command) }) {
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

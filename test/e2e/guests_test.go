package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"snoopd/test/lab"
)

// mockDocker serves the two lists of Docker's API in the rig's own /run.
type mockDocker struct {
	mu      sync.Mutex
	replies map[string]string // by path; a request for any other hangs
}

func (r *rig) mockDocker() *mockDocker {
	r.Check(os.MkdirAll(r.Dir+"/run", 0o755))
	listener, err := net.Listen("unix", r.Dir+"/run/docker.sock")
	r.Check(err)

	m := &mockDocker{replies: map[string]string{}}
	server := &http.Server{Handler: m}
	go func() { _ = server.Serve(listener) }()
	r.Defer(func() { _ = server.Close() })
	return m
}

func (m *mockDocker) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	m.mu.Lock()
	reply := m.replies[request.URL.Path]
	m.mu.Unlock()

	if reply == "" {
		<-request.Context().Done()
	}
	_, _ = w.Write([]byte(reply))
}

func (m *mockDocker) answer(path, reply string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.replies[path] = reply
}

// listedContainer is an element of Docker's list of containers. Another container has a link to it.
func listedContainer(name string, h *lab.Host) string {
	return fmt.Sprintf(`{"Names":["/other/link","/%s"],"NetworkSettings":{"Networks":{"n":{"MacAddress":%q}}}}`, name, h.MAC)
}

// snoopd runs a command with the rig's own /run. An error is in the text.
func (r *rig) snoopd(line string) string {
	out, _ := r.Try(r.withOwnRun(line)...)
	return out
}

// prints waits until a command's output has all the parts, and returns it.
func (r *rig) prints(line string, parts ...string) (out string) {
	r.Eventually(lab.Patience, func() error {
		out = r.snoopd(line)
		if slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) }) {
			return fmt.Errorf("snoopd %s lacks some of %q:\n%s", line, parts, out)
		}
		return nil
	})
	return out
}

// inBackground starts a command with the rig's own /run. Its output goes to a file with the command's name.
func (r *rig) inBackground(line string) *exec.Cmd {
	out, err := os.Create(r.Dir + "/" + strings.Fields(line)[0] + ".out")
	r.Check(err)
	defer out.Close()

	words := r.withOwnRun(line)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Stdout, cmd.Stderr = out, out
	r.Start(cmd)
	return cmd
}

func TestPortsGoByTheirGuests(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(10, "")
		docker := r.mockDocker()
		docker.answer("/containers/json", "["+listedContainer("cam", h[0])+","+listedContainer("p9", h[4])+"]")

		// A name in /run/netns may be a link to the namespace, as `ip netns attach` would mount it.
		r.Check(os.Mkdir(r.Dir+"/run/netns", 0o755))
		r.Check(os.Symlink(h[1].Path(), r.Dir+"/run/netns/tv"))
		r.Exec("ip", "link", "set", "p2", "alias", "evil\x1b[2J")
		r.Sh("ip link property add dev p3 altname hall-socket")

		// Podman's conmon is the parent of its container.
		conmon := r.WriteFile("conmon", "#!/bin/sh\nnsenter --net=$3 setpriv --pdeathsig KILL sleep 100 &\nwait\n")
		r.Check(os.Chmod(conmon, 0o755))
		r.until("conmon starts", func() bool { return exec.Command(conmon, "-n", "x", "/").Run() == nil }) // once it is not busy
		r.Start(exec.Command(conmon, "-n", "pod", h[5].Path()))

		r.inBackground("run --bridge br0 " + strings.Join(quick, " "))
		r.prints("status --wait", "GUEST", "p0    cam", "p1    tv", `evil\x1b[2J`, "p5    pod")
		h[1].Join(group).Follow(h[0].Stream(group))

		r.prints("why 239.1.1.1", "from cam (10.0.0.11)", "\ntv ", "9 others  no   nobody has joined")
		r.prints("why 239.1.1.1 --json", `"port":"p1"`, `"guest":"tv"`)
		r.prints("top --count 1", " cam tv ")
		for _, command := range []string{"status", "ports", "groups", "fdb", "top --count 1"} {
			r.prints(command+" --json", `"guest":"`)
		}

		for name, port := range map[string]string{"cam": "p0", "t*": "p1", "hall-socket": "p3", "10.0.0.17": "p6", "p9": "p9"} {
			out := r.prints("ports --port "+name, "\n"+port+" ")
			r.expect(strings.Count(out, "\n") == 2, "--port %s:\n%s", name, out)
		}
		r.prints("why 239.1.1.1 --from cam --port tv", "tv  yes")
		r.prints("ports --port nobody", "is not a port")

		r.inBackground("monitor --port tv")
		next := group2
		r.until("monitor names the guest", func() bool {
			next = next.Next()
			h[1].Join(next)
			return strings.Contains(r.ReadFile("monitor.out"), "join     tv 239.1.1.")
		})

		docker.answer("/containers/json", "")
		r.prints("status", "p0    -", "p1    tv")
	})
}

func TestOneProcessServesSeveralBridges(t *testing.T) {
	inPrune(t, func(r *rig) {
		docker := r.mockDocker()
		docker.answer("/containers/json", "[]")
		docker.answer("/networks", "[]")

		plug := func(name string) []*lab.Host {
			r.Sh("ip link add " + name + " up type bridge")
			var hosts []*lab.Host
			for range 3 {
				port := fmt.Sprint("p", len(r.hosts))
				hosts = append(hosts, r.Host(port))
				r.hosts = append(r.hosts, hosts[len(hosts)-1])
				r.Sh("ip link set " + port + " master " + name)
			}
			return hosts
		}
		first := plug("br0")
		second := plug("lab1")

		r.prints("run --bridge br0 --bridge lab1 --socket /run/one", "cannot share")
		config := r.WriteFile("snoopd.toml", "[metrics]\nlisten = '127.0.0.1:9100'")
		daemon := r.inBackground("run --bridge br0 --bridge lab* --bridge app_default --config " + config)
		r.prints("status", "\nbr0 ", "\nlab1 ", "app_default: ")
		r.reaches(first[0], group)
		second[1].Join(group).Follow(second[0].Stream(group))
		r.reaches(second[0], group, second[1])

		r.prints("why 239.1.1.1", "switch:    lab1", "p4    yes", "nobody has joined, on app_default, br0")
		r.prints("why 239.1.1.1 --port p4 --json", `"switch":"lab1"`)
		r.prints("ports --bridge lab1", "\np3 ")
		r.contains(r.scrape(), `snoopd_port_up{port="p0",switch="br0"} 1`, `snoopd_port_up{port="p3",switch="lab1"} 1`)

		// Bridges come and go, and a compose network comes back under another ID.
		later := plug("lab2")
		r.Delete("lab1")
		r.reaches(later[0], group2)
		r.until("lab1 has gone", func() bool { return !strings.Contains(r.snoopd("list"), "lab1") })

		for _, id := range []string{"0123456789ab", "ba9876543210"} {
			hosts := plug("br-" + id)
			docker.answer("/networks", `[{"Name":"app_default","Id":"`+id+`cdef","Driver":"bridge"}]`)
			r.prints("status --bridge app_default", "br-"+id)
			r.prints("status --bridge br-"+id, "br-"+id)
			r.reaches(hosts[0], group2)
			r.Delete("br-" + id)
		}

		r.prints("stop --bridge br0", "has stopped")
		r.reaches(first[0], group2, first[1], first[2])
		r.reaches(later[0], group2)

		r.Check(daemon.Process.Signal(syscall.SIGTERM))
		r.Check(daemon.Wait())
		r.reaches(later[0], group2, later[1], later[2])
	})
}

func TestTheServiceTakesSeveralBridgesFromItsFile(t *testing.T) {
	inPrune(t, func(r *rig) {
		r.bridged(1, "")
		r.Sh("ip link add br-1 up type bridge")
		shipped, err := os.ReadFile("../../packaging/snoopd.toml")
		r.Check(err)
		config := strings.Replace(string(shipped), `bridge = ""`, `bridge = ["br0", "br-*"]`, 1)

		r.inBackground("run --hitless --up --wait --config " + r.WriteFile("snoopd.toml", config))
		r.prints("status --wait", "\nbr0 ", "\nbr-1 ")

		r.WriteFile("snoopd.toml", strings.Replace(config, "ssm_strict = false", "ssm_strict = true", 1))
		r.Exec(r.withOwnRun("reload")...)
		r.prints("status --bridge br0", "ssm_strict")
		r.prints("status --bridge br-1", "ssm_strict")
	})
}

func (r *rig) scrape() string {
	return r.Exec("bash", "-c", `exec 3<>/dev/tcp/127.0.0.1/9100 && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 && cat <&3`)
}

func TestWhyWithoutADaemon(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(7, "")
		r.awaitLinkLocal(r.Net, "br0")
		timers := regexp.MustCompile(`_timer +\S+`)
		interfaces := func() string { return timers.ReplaceAllString(r.interfaces(), "") }
		before := interfaces()

		h[1].Join(group).Follow(h[0].Stream(group))
		r.joinedSocket(h[2], "0.0.0.0:5000", "eth0")
		r.joinedSocket(h[3], anyAddress, "")
		r.prints("why 239.1.1.1 --bridge br0", "port 5004 from 10.0.0.11", "reads it", "no socket there", "but has not joined")
		h[1].Join(group2)
		r.prints("why 239.1.1.2 --bridge br0", "none arrives", "yes  it has joined", "7 others  yes")
		r.prints("why 239.1.1.1", "with --bridge BRIDGE, this command needs no daemon")
		r.prints("why 239.1.1.1 --bridge br1", "there is no bridge")

		left, err := os.ReadDir(r.Dir + "/run")
		r.expect(err == nil && len(left) == 0 && interfaces() == before, "it left %v (%v), or changed an interface", left, err)
	})
}

func TestStatusWaitsForTheBridge(t *testing.T) {
	inPrune(t, func(r *rig) {
		daemon := r.inBackground("run --bridge br0")
		out, err := r.Try(r.withOwnRun("status --wait")...)
		r.expect(err != nil && strings.Contains(out, "br0 does not exist"), "%v: %s", err, out)

		r.bridged(1, "")
		r.Exec(r.withOwnRun("status --wait")...)
		r.Exec(r.withOwnRun("stop")...)
		r.Check(daemon.Wait())
	})
}

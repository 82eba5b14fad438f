package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"snoopd/bridge"
	"snoopd/test/lab"
)

// plugin runs a network plugin in the switch's namespace.
func (r *rig) plugin(input string, env []string, command ...string) {
	var out strings.Builder
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = append(os.Environ(), env...), strings.NewReader(input), &out, &out
	r.Start(cmd)
	err := cmd.Wait()
	r.expect(err == nil, "%v: %v: %s", command, err, &out)
}

// containers starts snoopd before its bridge exists, and has a runtime plug and unplug namespaces.
func containers(r *rig, plug func(add bool, n int, path string)) {
	d := r.runOnBridge()
	var h []*lab.Host
	for n := range 3 {
		guest := r.NewNet()
		plug(true, n, guest.Path())
		h = append(h, guest.Guest(r.PortOf(guest)))
	}
	r.hosts = h
	r.inMode(d, bridge.Prune, "the default")
	check := h[1].Join(group).Follow(h[0].Stream(group))
	h[2].Join(ssm, h[1])
	r.reaches(h[0], group, h[1])
	r.reaches(h[1], ssm, h[2])
	r.reaches(h[0], ssm)
	h[0].Transfer(h[1], h[1].IP, 1<<20)
	plug(false, 2, h[2].Path())
	r.until("its port is gone", func() bool { return len(d.Status().Ports) == 3 })
	check()
	r.expect(len(d.Status().Warnings) == 0, "%v", d.Status().Warnings)
}

func TestCNIPlugins(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		config := fmt.Sprintf(`{"cniVersion": "0.4.0", "name": "lab", "type": "bridge", "bridge": "br0", "isDefaultGateway": true,
			"ipam": {"type": "host-local", "subnet": "10.88.0.0/24", "dataDir": %q}}`, r.Dir)
		containers(r, func(add bool, n int, path string) {
			r.plugin(config, []string{
				"CNI_COMMAND=" + map[bool]string{true: "ADD", false: "DEL"}[add], fmt.Sprint("CNI_CONTAINERID=c", n),
				"CNI_NETNS=" + path, "CNI_IFNAME=eth0", "CNI_PATH=/usr/lib/cni",
			}, "/usr/lib/cni/bridge")
		})
	})
}

func TestNetavark(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		containers(r, func(add bool, n int, path string) {
			config := fmt.Sprintf(`{"container_id": "c%d", "container_name": "c%[1]d",
				"networks": {"lab": {"interface_name": "eth0", "static_ips": ["10.88.0.%d"]}},
				"network_info": {"lab": {"name": "lab", "id": "0123456789abcdef", "driver": "bridge", "network_interface": "br0",
					"dns_enabled": false, "internal": false, "ipv6_enabled": false,
					"subnets": [{"subnet": "10.88.0.0/24", "gateway": "10.88.0.1"}]}}}`, n, n+2)
			r.plugin(config, []string{"NETAVARK_FW=iptables"},
				"/usr/lib/podman/netavark", "--config", r.Dir, map[bool]string{true: "setup", false: "teardown"}[add], path)
		})
	})
}

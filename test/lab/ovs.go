package lab

import (
	"os"
	"os/exec"
	"strings"
)

// OpenVSwitch makes a snooping switch br0 of the ports, in user space. Options are more of the bridge's columns.
func (n *Net) OpenVSwitch(options string, ports ...string) {
	dir, err := os.MkdirTemp(n.Dir, "ovs")
	n.Check(err)
	db := "unix:" + dir + "/db.sock"

	start := func(command ...string) {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Env = append(os.Environ(), "OVS_RUNDIR="+dir, "OVS_DBDIR="+dir, "OVS_LOGDIR="+dir, "OVS_SYSCONFDIR="+dir)
		n.Start(cmd)
	}
	vsctl := func(args string) {
		n.Exec(append([]string{"ovs-vsctl", "--retry", "--db=" + db}, strings.Fields(args)...)...)
	}

	n.Exec("ovsdb-tool", "create", dir+"/conf.db", "/usr/share/openvswitch/vswitch.ovsschema")
	start("ovsdb-server", dir+"/conf.db", "--remote=p"+db)
	vsctl("--no-wait init")
	start("ovs-vswitchd", db, "--disable-system")

	args := "add-br br0 -- set bridge br0 datapath_type=netdev mcast_snooping_enable=true " + options
	for _, port := range ports {
		args += " -- add-port br0 " + port
	}
	vsctl(args)
}

package main

import (
	"fmt"
	"os"
	"time"

	"snoopd/test/lab"
)

// startDocker starts dockerd in a namespace, with the image "tools", and has all later commands talk to it.
func startDocker(machine *lab.Net) {
	host := "unix://" + machine.Dir + "/docker.sock"
	machine.Check(os.Setenv("DOCKER_HOST", host))

	serve(machine, fmt.Sprintf("dockerd -H %s --data-root %s/docker --storage-driver vfs", host, machine.Dir), "docker info")
	machine.Sh("tar -cf " + machine.Dir + "/image.tar -C /usr/bin busybox")
	machine.Sh("docker import " + machine.Dir + "/image.tar tools")
}

// runContainer runs one of this machine's programs in a container, and returns the container's namespace.
func runContainer(machine *lab.Net, name, options, program string) *lab.Net {
	const programs = "-v /usr:/usr:ro -v /usr/lib:/lib:ro -v /usr/lib64:/lib64:ro"
	machine.Sh(fmt.Sprintf("docker run -d --name %s %s %s tools %s", name, programs, options, program))
	return machine.NetOf(pidOf(machine.Lab, machine.Sh("docker inspect -f {{.State.Pid}} "+name)))
}

func testDocker(l *lab.Lab) {
	machine := l.NewNet()
	d := machine.Run("--bridge", "docker0")
	startDocker(machine)

	snoopsOnGuests(d, func(n int) *lab.Host {
		guest := runContainer(machine, fmt.Sprint("c", n), "", "sleep 600")
		return guest.Guest(machine.PortOf(guest))
	})
	machine.Sh("docker rm -f c0 c1 c2")
}

const (
	camera = "iperf -c 239.1.1.1 -p 5000 -u -b 200k -t 1500"
	viewer = "iperf -s -u -B 239.1.1.1 -p 5000"
)

// testTheGuideOnDocker follows the guide's tasks with real programs, and shows what snoopd prints.
func testTheGuideOnDocker(l *lab.Lab) {
	machine := l.NewNet()
	startDocker(machine)
	runContainer(machine, "cam", "", camera)
	runContainer(machine, "tv", "", viewer)
	runContainer(machine, "recorder", "", "iperf -s -u -B 239.1.1.1 -p 5004")
	prints(machine, "why udp://@239.1.1.1:5000 --bridge docker0", "from cam (172.17.0.2)", "reads it", "is on 5004", "\nrecorder ")

	machine.Start(command(l.Binary + " run --bridge docker0 --bridge br-* --bridge app_default"))
	machine.Sh("docker network create -o com.docker.network.bridge.enable_icc=false app_default")
	runContainer(machine, "app-cam-1", "--network app_default", camera)
	runContainer(machine, "app-tv-1", "--network app_default", viewer)

	prints(machine, "status", "\napp_default  tc        br-", "\ndocker0 ")
	prints(machine, "ports --bridge docker0", " recorder ")
	prints(machine, "why 239.1.1.1 --port tv", "switch:    docker0", "tv  yes")
	prints(machine, "why 239.1.1.1 --bridge app_default", "\napp-tv-1 ", "`ip filter FORWARD`")

	streamsFromTheLAN(machine)
	machine.Sh("docker rm -f cam tv recorder app-cam-1 app-tv-1 lan-tv")
}

// streamsFromTheLAN is the guide's recipe for a stream from the LAN into a bridge behind NAT.
func streamsFromTheLAN(machine *lab.Net) {
	lan := machine.NewHost("eth0")
	lan.IP = farAddress
	lan.Plug(machine)
	machine.AddAddress("eth0", uplinkAddress.String()+"/16")

	fromLAN := group.Next()
	send(lan, fromLAN)
	guest := runContainer(machine, "lan-tv", "", "sleep 600")
	arrivals := join(guest.Guest(machine.PortOf(guest)), fromLAN)
	if _, ok := arrivals.await(time.Now(), 3*time.Second); ok {
		machine.Check(fmt.Errorf("%v gets in without the recipe", fromLAN))
	}

	config := machine.WriteFile("igmpproxy.conf", "phyint eth0 upstream\nphyint docker0 downstream\n")
	machine.Sh("iptables -I DOCKER-USER -i eth0 -o docker0 -d 224.0.0.0/4 -j ACCEPT")
	machine.Start(command("igmpproxy -n " + config))

	if _, ok := arrivals.await(time.Now(), 3*lab.Patience); !ok {
		machine.Check(fmt.Errorf("%v does not get from the LAN to its container", fromLAN))
	}
	prints(machine, "why --bridge docker0 "+fromLAN.String(), "arrives on docker0", "nobody has joined")
}

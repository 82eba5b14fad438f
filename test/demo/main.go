// Command demo plays a host in scripts/demo, on the interface eth0.
//
//	send GROUP SOURCE...    send 100 datagrams a second from each source, for an hour
//	join GROUP [SOURCE...]  have the kernel join, for an hour
//	count GROUP SOURCE...   count for a second what reaches the wire, joined or not
package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	port     = 5004
	lifetime = time.Hour
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	modes := map[string]func(*net.Interface, *net.UDPAddr, []*net.UDPAddr) error{"send": send, "join": join, "count": count}
	if len(args) < 2 || modes[args[0]] == nil {
		return errors.New("usage: send|join|count GROUP [SOURCE...]")
	}
	var addrs []*net.UDPAddr
	for _, arg := range args[1:] {
		ip := net.ParseIP(arg).To4()
		if ip == nil {
			return fmt.Errorf("%s is not an IPv4 address", arg)
		}
		addrs = append(addrs, &net.UDPAddr{IP: ip, Port: port})
	}
	device, err := net.InterfaceByName("eth0")
	if err != nil {
		return err
	}
	return modes[args[0]](device, addrs[0], addrs[1:])
}

func send(_ *net.Interface, group *net.UDPAddr, sources []*net.UDPAddr) (err error) {
	const period = 10 * time.Millisecond
	conns := make([]*net.UDPConn, len(sources))
	for i := 0; err == nil && i < len(sources); i++ {
		conns[i], err = net.DialUDP("udp4", sources[i], group)
	}
	ticks := time.Tick(period)
	for n := time.Duration(0); err == nil && n < lifetime; n += period {
		<-ticks
		for i := 0; err == nil && i < len(conns); i++ {
			_, err = conns[i].Write(make([]byte, 1316))
		}
	}
	return err
}

func join(device *net.Interface, group *net.UDPAddr, sources []*net.UDPAddr) error {
	conn, err := net.ListenUDP("udp4", nil) // it only holds the membership
	if err != nil {
		return err
	}
	defer conn.Close()
	if len(sources) == 0 {
		err = ipv4.NewPacketConn(conn).JoinGroup(device, group)
	}
	for _, source := range sources {
		err = errors.Join(err, ipv4.NewPacketConn(conn).JoinSourceSpecificGroup(device, group, source))
	}
	if err == nil {
		time.Sleep(lifetime)
	}
	return err
}

func count(device *net.Interface, group *net.UDPAddr, sources []*net.UDPAddr) error {
	conn, err := packet.Listen(device, packet.Datagram, unix.ETH_P_IP, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	from, ip := map[string]int{}, make([]byte, 20)
	for err = conn.SetReadDeadline(time.Now().Add(time.Second)); err == nil; {
		_, _, err = conn.ReadFrom(ip)
		if err == nil && ip[9] == unix.IPPROTO_UDP && group.IP.Equal(ip[16:20]) {
			from[net.IP(ip[12:16]).String()]++
		}
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	for _, source := range sources {
		fmt.Printf("%5d from %v", from[source.IP.String()], source.IP)
	}
	return nil
}

package receiver

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// udpPorts returns the stream's UDP ports, or only the one that the user has named, if it is among them.
func (f facts) udpPorts() []uint16 {
	if slices.Contains(f.stream.UDPPorts, f.question.UDPPort) {
		return []uint16{f.question.UDPPort}
	}
	return f.stream.UDPPorts
}

// mismatch says what keeps the stream from a socket on its UDP port. It is empty if nothing does.
func (f facts) mismatch(s socket, index int) string {
	group := f.question.Group
	local := s.local.Addr()

	switch {
	case !local.IsUnspecified() && local != group:
		return fmt.Sprintf("is bound to the address %v, and not to the group or to any address", local)
	case group.Is4() && local.Is6() && s.v6Only:
		return "has a socket for IPv6 only"
	case group.Is6() && local.Is4():
		return "has a socket for IPv4 only"
	case s.device != 0 && s.device != index:
		return "is bound to the interface " + f.after.links[s.device].name
	case !s.peer.IsUnspecified() && s.peer != f.stream.Source:
		return fmt.Sprintf("is connected to %v", s.peer)
	}
	return ""
}

// listeners returns the sockets that the kernel gives the stream to.
func (f facts) listeners(index int) (sockets []socket) {
	for _, s := range f.after.sockets {
		if slices.Contains(f.udpPorts(), s.local.Port()) && f.mismatch(s, index) == "" {
			sockets = append(sockets, s)
		}
	}
	return sockets
}

// atSockets judges a UDP stream that the interface accepts.
func (f facts) atSockets(index int) verdict {
	listeners := f.listeners(index)
	if len(listeners) == 0 {
		return verdict{cause: noSocket, loses: all, reason: "it has joined, but " + f.nearestMiss(index)}
	}

	isQueueing := false
	for _, now := range listeners {
		i := slices.IndexFunc(f.before.sockets, func(s socket) bool { return s.inode == now.inode })
		if i < 0 { // too new to judge
			return verdict{}
		}

		then := f.before.sockets[i]
		if now.drops != then.drops {
			return f.dropping(then, now, len(listeners) == 1)
		}
		isQueueing = isQueueing || now.queued > then.queued
	}

	// The kernel counts the datagrams that are read only for the namespace as a whole.
	who := f.owner(listeners[0])
	read := f.grew("UdpInDatagrams")
	isFew := len(f.stream.UDPPorts) == 1 && 2*read < f.stream.Datagrams

	switch {
	case (read == 0 || isFew) && isQueueing:
		return verdict{reason: fmt.Sprintf("it reaches the socket of %s, which has yet to read it; %s", who, f.fate.Reason)}
	case read == 0:
		return verdict{cause: droppedInside, loses: all,
			reason: fmt.Sprintf("%s waits for it, but no datagram gets to any socket there; %s", who, f.suspect())}
	case isFew:
		return verdict{cause: droppedInside, loses: some,
			reason: fmt.Sprintf("%s waits for it, but few datagrams get to any socket there; %s", who, f.suspect())}
	}
	return verdict{reason: who + " reads it; " + f.fate.Reason}
}

// dropping judges a socket whose own count of drops has grown.
func (f facts) dropping(then, now socket, isAlone bool) verdict {
	drops := int(now.drops - then.drops)
	v := verdict{cause: socketOverflow, loses: some}

	isStuck := now.queued == then.queued && drops >= f.stream.Datagrams
	if f.grew("UdpInDatagrams") == 0 || (isAlone && isStuck) {
		v.loses = all
	}

	if f.grew("UdpRcvbufErrors") == 0 {
		v.cause = droppedInside
		v.reason = fmt.Sprintf("the socket of %s dropped %d datagrams; %s", f.owner(now), drops, f.suspect())
		return v
	}

	v.reason = fmt.Sprintf("%s does not read it fast enough: its socket dropped %d datagrams; "+
		"if it only lags at times, raise its buffer of %d KiB and net.core.rmem_max", f.owner(now), drops, now.buffer>>10)
	return v
}

// suspect guesses what drops a stream inside the namespace. Its counters are no proof about one stream.
func (f facts) suspect() string {
	switch {
	case f.grew("UdpInCsumErrors") > 0:
		return "probably the stream's UDP checksums are wrong"
	case f.grew("UdpIgnoredMulti") > 0:
		return "probably that socket is not the one that has joined"
	case f.grew("IpReasmReqds") > 0 && f.grew("IpReasmOKs") == 0:
		return "probably fragments of its datagrams are missing"
	}
	return "probably a firewall or a filter there drops it"
}

// grew returns by how much a counter of the group's family has grown. It takes the name that the counter has for IPv4.
func (f facts) grew(counter string) int {
	if f.question.Group.Is6() {
		counter = strings.NewReplacer("Udp", "Udp6", "IpExt", "Ip6", "Ip", "Ip6").Replace(counter)
	}
	return int(f.after.counters[counter] - f.before.counters[counter])
}

// nearestMiss describes the socket that was most likely meant for the stream, where none gets it.
func (f facts) nearestMiss(index int) string {
	port := f.udpPorts()[0]

	var others []socket
	for _, s := range f.after.sockets {
		switch mismatch := f.mismatch(s, index); {
		case slices.Contains(f.udpPorts(), s.local.Port()):
			return fmt.Sprintf("%s, on UDP port %d, %s", f.owner(s), s.local.Port(), mismatch)
		case mismatch == "":
			others = append(others, s)
		}
	}

	text := fmt.Sprintf("no socket there is bound to UDP port %d", port)
	if len(others) == 0 {
		return text
	}

	distance := func(s socket) int {
		if s.local.Addr() == f.question.Group {
			return 0
		}
		return max(int(s.local.Port())-int(port), int(port)-int(s.local.Port()))
	}
	nearest := slices.MinFunc(others, func(a, b socket) int { return cmp.Compare(distance(a), distance(b)) })
	return fmt.Sprintf("%s; %s is on %d", text, f.owner(nearest), nearest.local.Port())
}

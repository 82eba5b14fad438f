package receiver

import (
	"fmt"
	"slices"
)

// straySender returns a note if a namespace seems to send the stream, and its route does not lead to the switch.
// inward has the interfaces that do, and who is what the user calls the namespace.
func straySender(f facts, inward []int, who string) string {
	route := f.after.route
	entry := f.after.links[f.index]
	if slices.Contains(inward, route) || slices.Contains(inward, f.after.links[route].lower) || entry.master != 0 {
		return ""
	}

	group := f.question.Group
	connected := slices.IndexFunc(f.after.sockets, func(s socket) bool { return s.peer == group })
	sendsMulticast := f.grew("IpExtOutMcastPkts") > 0 && f.grew("UdpOutDatagrams") > 0

	var sender string
	switch {
	case connected >= 0:
		sender = fmt.Sprintf("%s in %s sends to the group", f.owner(f.after.sockets[connected]), who)
	case slices.Contains(f.after.addresses, f.question.Source):
		sender = who + " has the source's address"
	case f.question.Source.IsValid():
		return ""
	case route != 0 && sendsMulticast, route == 0 && f.grew("IpOutNoRoutes") > 0:
		sender = who + " is probably the sender"
	default:
		return ""
	}

	way := "it has no route for the group"
	if route != 0 {
		way = "its route for the group leads out of " + f.after.links[route].name
	}

	cure := fmt.Sprintf("ip route add %v dev %s", group, entry.name)
	if group.Is6() {
		cure = fmt.Sprintf("ip route add multicast %v dev %s table local", group, entry.name)
	}
	return fmt.Sprintf("%s, and %s; run `%s` there, or name that interface in the program", sender, way, cure)
}

package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// errSettling keeps a new match out without a word, since that ends in a moment.
var errSettling = errors.New("the interface is new")

// judge says which interfaces can be ports.
type judge struct {
	cfg         Config
	obs         Observed
	mustHaveAll bool // a new port that is named exactly and cannot be had is an error
}

// candidates lists the ports that are called for.
func (j judge) candidates() ([]Port, error) {
	if j.cfg.Bridge != "" {
		return selectMembers(j.cfg, j.obs), nil
	}
	ports := selectPorts(j.cfg, j.obs.Links)
	if j.mustHaveAll && len(ports) > fdb.MaxPorts {
		return nil, fmt.Errorf("%d ports were given, and the limit is %d", len(ports), fdb.MaxPorts)
	}
	return ports, nil
}

// isNeeded reports whether a port that is refused fails a plan that must have all.
func (p Port) isNeeded() bool {
	if p.Member != nil && p.Member.InHardware {
		return true
	}
	return p.required && !errors.Is(p.Refusal, errNoBridge)
}

// admit returns the ports among the candidates, and why the others have no interface, by name.
// One that is named exactly is a port even without.
func (j judge) admit(candidates []Port, p *Plan) (ports []Port, refusals map[string]error, _ error) {
	refusals = map[string]error{}
	room := fdb.MaxPorts
	for _, c := range candidates {
		if j.obs.Ports[c.Config.Name] {
			room--
		}
	}
	for _, c := range candidates {
		name := c.Config.Name
		isNew := !j.obs.Ports[name]
		held, isHeld := j.obs.Held[name]
		switch {
		case isHeld && !slices.ContainsFunc(p.Lost, func(l Loss) bool { return l.Port == name }):
			c.held = held
		case isNew && room == 0:
			c.Refusal = fmt.Errorf("port %s is past the limit of %d ports", name, fdb.MaxPorts)
		case c.Local && p.MakeLocal:
		default:
			c.held, c.Refusal = Held{New: true, Addresses: c.Link.Addresses}, j.refusal(c)
		}
		if c.Refusal != nil && isNew && c.isNeeded() && j.mustHaveAll {
			return nil, nil, c.Refusal
		}
		pastLimit := c.Member != nil && isNew && room == 0 // one warning names all such members
		if c.Refusal != nil && !errors.Is(c.Refusal, errSettling) && !pastLimit {
			refusals[name] = c.Refusal
		}
		if c.Refusal != nil && (!c.required || isNew && room == 0) {
			continue
		}
		if c.Refusal != nil {
			c.Link = netdev.Link{}
		}
		if isNew {
			room--
		}
		ports = append(ports, c)
	}
	return ports, refusals, nil
}

// refusal says why an interface cannot be taken, if it cannot.
func (j judge) refusal(c Port) error {
	l, name := c.Link, c.Config.Name
	switch {
	case c.Member != nil:
		return j.memberRefusal(c)
	case c.Local && !l.Exists():
		return fmt.Errorf("an interface named %s exists already; give --local a new name", name)
	case c.twin != "":
		return fmt.Errorf("port %s is the same interface as port %s; name it once", name, c.twin)
	case !l.Exists() && j.mustHaveAll:
		return fmt.Errorf("port %s does not exist; `ip link` lists the interfaces, and --wait starts without it", name)
	case !l.Exists():
		return fmt.Errorf("port %s does not exist, or is gone; it is taken when it comes", name)
	case !l.Ethernet:
		return fmt.Errorf("port %s is not an Ethernet interface", name)
	case l.Master != 0:
		master := j.obs.Links[l.Master]
		return fmt.Errorf("port %s belongs to %s; release it with `ip link set %s nomaster`%s",
			name, master.Name, name, bridgeHint(master))
	}
	if err := j.cutsBoxOff(name, l); err != nil {
		return fmt.Errorf("%w%s", err, bridgeHint(l))
	}
	switch {
	case c.required || !l.Settling:
		return j.obs.Failures[Attempt{Index: l.Index, Name: l.Name}]
	case l.Enabled:
		return errSettling
	}
	return fmt.Errorf("port %s is new and set down; it is taken after `ip link set %s up`", name, name)
}

// bridgeHint continues a sentence, if the link is a Linux bridge.
func bridgeHint(l netdev.Link) string {
	if l.Kind != netdev.KindBridge {
		return ""
	}
	return fmt.Sprintf("; to snoop on that bridge as it is, use `snoopd run --bridge %s`", l.Name)
}

// cutsBoxOff names an address that would be dead if the interface were taken.
func (j judge) cutsBoxOff(name string, l netdev.Link) error {
	if _, isTaken := j.obs.Inherited[l.Index]; isTaken || j.cfg.Force {
		return nil
	}
	const consequence = "taking it would cut the box off there; move the address to a --local interface, or use --force"
	if ip := j.address(l); ip.IsValid() {
		return fmt.Errorf("port %s has the address %v, and %s", name, ip, consequence)
	}
	for _, upper := range j.obs.Links.Stacked(l) {
		if ip := j.address(upper); ip.IsValid() {
			return fmt.Errorf("port %s carries %s, which has the address %v, and %s", name, upper.Name, ip, consequence)
		}
	}
	return nil
}

// address returns one that somebody meant the interface to have, if it has any.
func (j judge) address(l netdev.Link) netip.Addr {
	for _, a := range l.Addresses {
		if !a.IP.IsLinkLocalUnicast() && (!a.Automatic || !j.cfg.Wait) {
			return a.IP
		}
	}
	return netip.Addr{}
}

// lost lists the held interfaces that cannot stay. One that the config
// no longer names is not among them: it stays until the plan is committed.
func lost(candidates []Port, obs Observed) (losses []Loss) {
	wanted, portOf := map[string]int{}, map[int]string{}
	isBox := map[string]bool{}
	for _, c := range candidates {
		isBox[c.Config.Name] = c.Member != nil && c.Member.Box
		wanted[c.Config.Name], portOf[c.Link.Index] = c.Link.Index, c.Config.Name
	}
	for name, held := range obs.Held {
		l := obs.Links[held.Index]
		index, isWanted := wanted[name]
		switch other := portOf[held.Index]; {
		case l.Name != held.Name:
			losses = append(losses, Loss{Port: name, Cause: "the interface is gone"})
		case l.Master == 0 && held.Master != 0 && l.Kind != netdev.KindBridge:
			losses = append(losses, Loss{Port: name, Cause: "the interface has left the bridge"})
		case l.Master != held.Master && !isBox[name]:
			losses = append(losses, Loss{Port: name, Cause: "the interface was put in " + obs.Links[l.Master].Name})
		case isWanted && index != held.Index, other != "" && other != name:
			losses = append(losses, Loss{Port: name, Cause: "the interface goes by another name"})
		}
	}
	slices.SortFunc(losses, func(a, b Loss) int { return names.Compare(a.Port, b.Port) })
	return losses
}

package plan

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// errTooNew keeps out an interface that has just appeared. That ends in a moment, so it is no warning.
var errTooNew = errors.New("the interface is new")

// admission says which interfaces can be ports.
type admission struct {
	cfg         Config
	obs         Observed
	mustHaveAll bool // a new port that is named exactly and cannot be had is an error
}

// admit fills in p.Ports from the candidates, and returns the refusals to warn of, by port name.
// A candidate that is named exactly is a port even without an interface.
func (a admission) admit(p *Plan, candidates []Port) (map[string]error, error) {
	room := fdb.MaxPorts
	for _, c := range candidates {
		if a.obs.Ports[c.Config.Name] {
			room--
		}
	}

	refusals := map[string]error{}
	for _, c := range candidates {
		name := c.Config.Name
		isNew := !a.obs.Ports[name]
		isPastLimit := isNew && room == 0
		attached, isAttached := a.obs.Attached[name]

		switch {
		case isAttached && !p.loses(name):
			c.Attached = attached
		case isPastLimit:
			c.Refusal = fmt.Errorf("port %s is past the limit of %d ports", name, fdb.MaxPorts)
		case c.Local && p.MakeLocal:
			// Its interface comes with the next step.
		default:
			c.Attached = Attachment{New: true, Addresses: c.Link.Addresses}
			c.Refusal = cmp.Or(c.Refusal, a.refusal(c))
		}

		if c.Refusal != nil {
			if a.mustHaveAll && isNew && c.Essential {
				return nil, c.Refusal
			}

			hasJointWarning := isPastLimit && c.Shared != nil // one warning names all unmanaged members
			if !hasJointWarning && !errors.Is(c.Refusal, errTooNew) {
				refusals[name] = c.Refusal
			}

			if isPastLimit || !c.Required {
				continue
			}
			c.Link = netdev.Link{}
		}

		if isNew {
			room--
		}
		p.Ports = append(p.Ports, c)
	}
	return refusals, nil
}

// refusal says why an interface cannot be taken, if it cannot.
func (a admission) refusal(c Port) error {
	l := c.Link
	name := c.Config.Name

	switch {
	case c.Shared != nil:
		return a.obs.Failure(l)
	case c.Local && !l.Exists():
		return fmt.Errorf("an interface named %s exists already; give --local a new name", name)
	case c.sameLinkAs != "":
		return fmt.Errorf("port %s is the same interface as port %s; name it once", name, c.sameLinkAs)
	case !l.Exists() && a.mustHaveAll:
		return fmt.Errorf("port %s does not exist; `ip link` lists the interfaces, and --wait starts without it", name)
	case !l.Exists():
		return fmt.Errorf("port %s does not exist, or is gone; it is taken when it comes", name)
	case !l.Ethernet:
		return fmt.Errorf("port %s is not an Ethernet interface", name)
	case l.Master != 0:
		master := a.obs.Links[l.Master]
		return fmt.Errorf("port %s belongs to %s; release it with `ip link set %s nomaster`%s",
			name, master.Name, name, bridgeHint(master))
	}

	if err := a.checkAddresses(name, l); err != nil {
		return fmt.Errorf("%w%s", err, bridgeHint(l))
	}

	// A pattern's new match may yet be renamed or moved by whoever made it.
	switch {
	case c.Required || !l.Settling:
		return a.obs.Failure(l)
	case l.Enabled:
		return errTooNew
	}
	return fmt.Errorf("port %s is new and set down; it is taken after `ip link set %s up`", name, name)
}

// bridgeHint returns a clause that points to --bridge if the link is a Linux bridge, and else "".
func bridgeHint(l netdev.Link) string {
	if l.Kind != netdev.KindBridge {
		return ""
	}
	return fmt.Sprintf("; to snoop on that bridge as it is, use `snoopd run --bridge %s`", l.Name)
}

// checkAddresses returns an error if taking the interface would cut off an address of this machine.
func (a admission) checkAddresses(name string, l netdev.Link) error {
	if _, isTaken := a.obs.Inherited[l.Index]; isTaken || a.cfg.Force {
		return nil
	}

	const consequence = "taking it would cut this machine off there; move the address to a --local interface, or use --force"
	if ip := a.intendedAddress(l); ip.IsValid() {
		return fmt.Errorf("port %s has the address %v, and %s", name, ip, consequence)
	}
	for _, upper := range a.obs.uppers.Stacked(l) {
		if ip := a.intendedAddress(upper); ip.IsValid() {
			return fmt.Errorf("port %s carries %s, which has the address %v, and %s", name, upper.Name, ip, consequence)
		}
	}
	return nil
}

// intendedAddress returns an address that somebody meant the interface to have, if it has any.
// Under --wait a SLAAC address does not count, since at boot a router advertisement can come before snoopd.
func (a admission) intendedAddress(l netdev.Link) netip.Addr {
	for _, address := range l.Addresses {
		isIncidental := address.IP.IsLinkLocalUnicast() || (address.Automatic && a.cfg.Wait)
		if !isIncidental {
			return address.IP
		}
	}
	return netip.Addr{}
}

package plan

import (
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
)

// lost lists the attached interfaces that cannot stay.
// One that the config no longer names is not among them: it stays until the plan is committed.
func lost(candidates []Port, obs Observed) (losses []Loss) {
	byPortName := map[string]Port{}
	portOfIndex := map[int]string{}
	for _, c := range candidates {
		byPortName[c.Config.Name] = c
		portOfIndex[c.Link.Index] = c.Config.Name
	}

	for name, attached := range obs.Attached {
		link := obs.Links[attached.Index]
		candidate, isWanted := byPortName[name]
		owner := portOfIndex[attached.Index]

		nameHasMoved := isWanted && candidate.Link.Index != attached.Index
		hasOtherOwner := owner != "" && owner != name

		var cause string
		switch {
		case attached.Gone || link.Name != attached.Name:
			cause = "the interface is gone"
		case link.Master == 0 && attached.Master != 0 && link.Kind != netdev.KindBridge:
			cause = "the interface has left the bridge"
		case link.Master != attached.Master && !candidate.isSharedStack():
			cause = "the interface was put in " + obs.Links[link.Master].Name
		case nameHasMoved || hasOtherOwner:
			cause = "the interface goes by another name"
		case isWanted && candidate.Refusal != nil:
			cause = candidate.Refusal.Error()
		default:
			continue
		}
		losses = append(losses, Loss{Port: name, Cause: cause})
	}

	slices.SortFunc(losses, func(a, b Loss) int { return names.Compare(a.Port, b.Port) })
	return losses
}

func (p *Plan) loses(port string) bool {
	return slices.ContainsFunc(p.Lost, func(l Loss) bool { return l.Port == port })
}

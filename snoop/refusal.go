package snoop

// Refusal is why a message or a join was turned down. The set is closed, so
// that its names can label counters.
type Refusal uint8

// The refusals.
const (
	Accepted Refusal = iota
	RefusedDenied
	RefusedNotAllowed
	RefusedPortFull
	RefusedTableFull
	RefusedSSM
	RefusedRouterGuard
	RefusedRouterAlert
	RefusedSubnet
	RefusedVersion

	// NumRefusals is the size of an array indexed by Refusal.
	NumRefusals = iota
)

var refusalText = [NumRefusals]struct{ name, text string }{
	{"accepted", "accepted"},
	{"denied", "the port's deny list covers the group"},
	{"not_allowed", "the port's allow list does not cover the group"},
	{"max_groups", "the port is at its max_groups limit"},
	{"table_full", "the table is at its limit of group and source records"},
	{"ssm_strict", "ssm_strict ignores any-source joins in the SSM range; join with a source, or add an ssm_map"},
	{"router_guard", "router is set to never on this port"},
	{"no_router_alert", "it lacked the Router Alert option, which require_router_alert demands"},
	{"report_subnet", "its source is outside report_subnets"},
	{"ignored_version", "its version is set to be ignored"},
}

// Name returns the refusal as an identifier.
func (r Refusal) Name() string { return refusalText[r].name }

func (r Refusal) text() string { return refusalText[r].text }

func (r Refusal) isLimit() bool { return r == RefusedPortFull || r == RefusedTableFull }

package snoop

import (
	"testing"
	"time"
)

func TestRouterPortsSayWhenARoleChanges(t *testing.T) {
	const now = time.Second
	r := newRouterPorts()
	p := &port{up: true}

	change, isNew := r.learn(now, p, routerEntry{how: byHello, address: routerA, expires: 20 * time.Second})
	same(t, "the first sign", change, routerChange{kind: routerLearned, address: routerA, cause: "a PIM hello"})
	same(t, "the router is new", isNew, true)

	change, isNew = r.learn(now, p, routerEntry{how: byReport, address: routerA, expires: 30 * time.Second})
	same(t, "a second sign", change, routerChange{})
	same(t, "the router is new", isNew, false)
	same(t, "the deadline", r.deadline(), 20*time.Second)

	same(t, "the end of one entry", r.expire(20*time.Second, p), routerChange{})
	want := routerChange{kind: routerLost, address: routerA, cause: "a router's own report was not repeated"}
	same(t, "the end of the last", r.expire(30*time.Second, p), want)
	same(t, "it is a router port", r.has(p), false)
}

func TestStaticRouterPortKeepsItsRole(t *testing.T) {
	r := newRouterPorts()
	p := &port{up: true, cfg: PortConfig{Router: RouterAlways, VLAN: 10}}

	change, _ := r.learn(time.Second, p, routerEntry{how: byHello, address: routerA, expires: time.Minute})
	same(t, "a sign", change, routerChange{})
	same(t, "its end", r.expire(time.Minute, p), routerChange{})

	r.findStatic(1, portSet{nil, p}, 10)
	same(t, "a router in its VLAN", r.routerBeside(time.Minute, nil, nobody), true)
	r.findStatic(1, portSet{nil, p}, 20)
	same(t, "a router in another VLAN", r.routerBeside(time.Minute, nil, nobody), false)
}

func TestOnlyProvisionalRouterPortsEndWithTheQuerier(t *testing.T) {
	const now = time.Second
	r := newRouterPorts()
	provisional := &port{up: true}
	proxied := &port{up: true}
	r.learn(now, provisional, routerEntry{how: byProvisionalAdvertisement, address: nobody, expires: time.Minute})
	r.learn(now, proxied, routerEntry{how: byProxyAdvertisement, address: nobody, expires: time.Minute})

	same(t, "a router beside the provisional port", r.routerBeside(now, provisional, routerA), true)
	same(t, "a router beside the other port", r.routerBeside(now, proxied, routerA), false)

	want := routerChange{kind: routerLost, address: nobody, cause: "the querier was heard elsewhere"}
	same(t, "the provisional port", r.endProvisional(now, provisional, routerA), want)
	same(t, "the other port", r.endProvisional(now, proxied, routerA), routerChange{})
}

func TestQuietRouterIsProbedOnce(t *testing.T) {
	r := newRouterPorts()
	p := &port{up: true}
	r.learn(time.Second, p, routerEntry{how: byReport, address: routerA, expires: time.Minute})

	same(t, "probes at its expiry", r.extendForProbes(time.Minute, p, time.Second), 1)
	same(t, "the deadline", r.deadline(), time.Minute+time.Second)
	same(t, "probes after the wait", r.extendForProbes(time.Minute+time.Second, p, time.Second), 0)
}

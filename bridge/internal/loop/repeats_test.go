package loop

import (
	"net/netip"
	"testing"
	"time"
)

func TestRepeatsBlameTheHostThatFloods(t *testing.T) {
	flooder, bystander := &message{hash: 1}, &message{hash: 2}
	flooder.Source, bystander.Source = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	var r repeats
	now := time.Unix(1000, 0)
	for range 2 * tooManyRepeats {
		r.note(now, flooder)
	}
	for range 3 {
		r.note(now, bystander)
	}
	if r.fault.host != flooder.Source || r.fault.at != now {
		t.Errorf("%v is blamed, at %v", r.fault.host, r.fault.at)
	}
}

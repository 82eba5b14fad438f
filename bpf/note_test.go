package bpf

import "testing"

func TestNoteIsReadBack(t *testing.T) {
	const stored = "snoopd owner=0badcafe promisc bridge=0badf00d qdisc xdp=7 xdp=8 off=rx-lro"
	if n, ok := parseNote(stored + " later=word"); !ok || n.String() != stored {
		t.Errorf("read %+v", n)
	}
	if _, ok := parseNote("snoopd_tc:[42]"); ok {
		t.Error("another filter was taken for ours")
	}
}

func TestRecalledNoteNeedsEvidence(t *testing.T) {
	const stored = "snoopd owner=0badcafe promisc up xdp=7"
	for _, c := range []struct {
		xdp           uint32
		promisc, want bool
	}{{7, false, true}, {0, true, true}, {8, false, false}} {
		var h Hook
		h.Recall(stored, c.xdp, c.promisc)
		if (h.Note.String() == stored) != c.want {
			t.Errorf("%+v: %v", c, h.Note)
		}
	}
}

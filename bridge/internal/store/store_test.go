package store

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

var addr = netip.MustParseAddr

func engineWithPorts(now time.Time) *snoop.Engine {
	e := snoop.New(now, snoop.DefaultConfig())
	for id, name := range []string{"eth1", "eth2"} {
		e.SetPort(now, snoop.Port(id), snoop.PortConfig{Name: name, FastLeave: id == 1})
		e.SetLink(now, snoop.Port(id), true, 1500)
	}
	return e
}

// runOut requires that an engine's output is fit to apply, and that its memberships end.
func runOut(t *testing.T, e *snoop.Engine, now time.Time, limit time.Duration) {
	for end := now.Add(limit); ; {
		for _, s := range e.Drain().Sends {
			build := igmp.Build
			if s.Source.Is6() {
				build = mld.Build
			}
			if _, err := build(s.Source, s.Message); err != nil {
				t.Fatal(err)
			}
		}
		due, ok := e.Deadline()
		if !ok || due.After(end) {
			return
		}
		e.Advance(due)
	}
}

func pagesOf(groups []snoop.SavedGroup) Groups {
	return func(use func([]snoop.SavedGroup) error) error { return use(groups) }
}

func readV1(t testing.TB) []byte {
	text, err := os.ReadFile("../../testdata/state-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func rewrite(t *testing.T, st *State) []byte {
	var b bytes.Buffer
	if err := writeState(&b, st.Head, pagesOf(st.Groups)); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func TestStateVersion1OpensWhole(t *testing.T) {
	st, err := parseState(readV1(t))
	if err != nil {
		t.Fatal(err)
	}
	now := time.UnixMilli(1e12)
	e := engineWithPorts(now)
	e.Restore(now, st.VLANs, st.Groups, nil)
	groups := slices.SortedFunc(e.Memberships(now, false), snoop.Membership.Compare)
	none := []netip.Addr{}
	want := []snoop.Membership{
		{Group: addr("239.1.1.1"), Port: "eth2", Mode: "exclude", Sources: []netip.Addr{addr("10.0.0.8")},
			Blocked: []netip.Addr{addr("10.0.0.9")}, Version: 2, Reporter: addr("10.0.0.11"), Expires: 200, Hosts: []snoop.Host{}},
		{VLAN: 10, Group: addr("ff3e::1"), Port: "eth2", Mode: "include", Sources: []netip.Addr{addr("fd00::9")}, Blocked: none,
			Version: 2, Reporter: addr("fe80::11"), Expires: 90, Hosts: []snoop.Host{}},
	}
	q, routers := e.Queriers(now)[0], e.Routers(now)
	if !reflect.DeepEqual(groups, want) || q.Address != addr("10.0.0.1") || q.Interval != 60 || q.Robustness != 3 ||
		q.Expires != 100 || len(routers) != 1 || len(st.Static) != 1 || st.Static[0].Group != addr("239.5.5.5") {
		t.Errorf("restored %+v, %+v, %+v, %+v", groups, q, routers, st.Static)
	}
}

func TestUnusableStateIsRefused(t *testing.T) {
	good := string(readV1(t))
	for want, text := range map[string]string{
		"damaged":        good[:len(good)-9],
		"wrong checksum": strings.Replace(good, "239.1.1.1", "239.1.1.2", 1),
		"newer format 2": `{"version":2,"groups":"of another shape"}`,
	} {
		if _, err := parseState([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzState(f *testing.F) {
	body, _, _ := bytes.Cut(readV1(f), []byte(",\n\"crc32\""))
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = parseState(body) // it must only not panic
		st, err := parseState(fmt.Appendf(slices.Clone(body), stateTrailer, crc32.ChecksumIEEE(body)))
		if err != nil {
			return
		}
		if _, err := parseState(rewrite(t, st)); err != nil {
			t.Fatalf("what was read cannot be saved: %v", err)
		}
		now := time.UnixMilli(1e12)
		e := engineWithPorts(now)
		e.Restore(now, st.VLANs, st.Groups, st.Ports)
		e.Queriers(now)
		e.Warnings(now)
		runOut(t, e, now, 300*time.Second)
	})
}

func TestStateIsCompleteOnlyIfNoChangeWasMissed(t *testing.T) {
	head := func() Head { return Head{Ports: []string{"eth1"}} }
	for name, c := range map[string]struct {
		during, after func(*Store)
		complete      bool
	}{
		"no change":               {complete: true},
		"only a timer changed":    {during: (*Store).Touch, after: (*Store).Touch, complete: true},
		"a change during a save":  {during: (*Store).Outdate},
		"a change after the save": {after: (*Store).Outdate},
	} {
		s, err := Create(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		s.Save(head, func(func([]snoop.SavedGroup) error) error {
			if c.during != nil {
				c.during(s)
			}
			return nil
		})
		if c.after != nil {
			c.after(s)
		}
		if saved, complete := s.Load(time.Minute); saved == nil || saved.Ports[0] != "eth1" || complete != c.complete {
			t.Errorf("%s: %+v, complete %v", name, saved, complete)
		}
		s.Close()
	}
}

func TestFailedSaveWarnsAndIsRepeated(t *testing.T) {
	dir, head := t.TempDir(), func() Head { return Head{} }
	s, err := Create(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if _, err := Open(dir); err == nil {
		t.Error("two stores have one directory")
	}
	s.Save(head, func(func([]snoop.SavedGroup) error) error { return errors.New("no room") })
	if w := s.Warnings(); len(w) != 1 || !strings.HasSuffix(w[0].Text, "no room") {
		t.Errorf("warnings: %v", w)
	}
	s.Save(head, pagesOf(nil))
	if _, err := s.Read(); err != nil || len(s.Warnings()) > 0 {
		t.Errorf("%v, %v", err, s.Warnings())
	}
}

package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"snoopd/bridge"
)

func TestListen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "s")
	first, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("a second daemon: %v", err)
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false) // as a kill leaves it
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := CallOnce(context.Background(), path, Request{Command: Status}); !errors.Is(err, ErrNoDaemon) ||
		!strings.Contains(err.Error(), path) {
		t.Errorf("asking a dead daemon: %v", err)
	}
	second, err := Listen(path)
	if err != nil {
		t.Fatalf("a dead daemon's socket is in the way: %v", err)
	}
	defer second.Close()
	go (&Server{}).Serve(second)
	if _, err := CallOnce(context.Background(), path, Request{Command: "dance"}); err == nil ||
		!strings.Contains(err.Error(), "does not know") {
		t.Errorf("an unknown command: %v", err)
	}

	file := path + ".txt"
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(file); err == nil || !strings.Contains(err.Error(), "not a socket") {
		t.Errorf("a file in the way: %v", err)
	}
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"command":"why","question":{"group":"239.1.1.1","source":"10.0.0.1","vlan":10,"from":"eth1"}}` + "\n"))
	f.Add([]byte(`{"command":"add","static":{"group":"ff15::1","sources":["fd00::1"],"ports":["a"]},` +
		`"scope":{"vlan":1},"interval_ns":5}` + "\n"))
	f.Fuzz(func(t *testing.T, line []byte) {
		req, err := readRequest(bytes.NewReader(line))
		if err != nil {
			return
		}
		for _, g := range []bridge.StaticGroup{req.Static, {VLAN: req.Question.VLAN, Group: req.Question.Group}} {
			if bridge.CheckStream(g.VLAN, g.Group, g.Sources...) == nil && (g.VLAN > bridge.MaxVLAN || !g.Group.IsMulticast()) {
				t.Fatalf("%+v would reach the tables", g)
			}
		}
		if _, err := json.Marshal(req); err != nil {
			t.Fatal(err)
		}
	})
}

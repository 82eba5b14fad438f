package store

import (
	"os"
	"strings"
	"testing"
)

func TestEditsAreReadBackOrSetAside(t *testing.T) {
	const format1 = `{"version":1,"added":[{"name":"eth3","router":1,"tagged":[10,11]}],"removed":["eth1"]}`
	for text, usable := range map[string]bool{
		format1: true, format1[:40]: false, `{"version":2}`: false, strings.Replace(format1, "11", "5000", 1): false,
	} {
		s, err := Create(t.TempDir())
		if err == nil {
			err = os.WriteFile(s.path(editsName), []byte(text), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		list := s.LoadEdits()
		if usable {
			err = s.KeepEdits(list, func() error { return nil })
		}
		kept, _ := os.ReadFile(s.path(editsName) + map[bool]string{false: ".unusable"}[usable])
		if err != nil || string(kept) != text || (len(list.Added) == 1) != usable || (len(s.Warnings()) == 0) != usable {
			t.Errorf("%s: %v, %+v, %v, %s", text, err, list, s.Warnings(), kept)
		}
		s.Close()
	}
}

package main

import (
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func execute(args ...string) (string, error) {
	var out strings.Builder
	root := rootCommand()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(io.Discard)
	err := root.Execute()
	return out.String(), err
}

func TestHelpAndManPageCoverEveryCommand(t *testing.T) {
	page, err := os.ReadFile("../../packaging/snoopd.8")
	if err != nil {
		t.Fatal(err)
	}
	man := strings.ReplaceAll(string(page), `\-`, "-")
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Example == "" || !strings.Contains(man, cmd.Name()) {
			t.Errorf("%s lacks an example, or its place in the man page", cmd.CommandPath())
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if !strings.Contains(man, "--"+f.Name) {
				t.Errorf("the man page lacks --%s", f.Name)
			}
		})
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(rootCommand())
}

func TestErrorsSayWhatToDo(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "none")
	for want, args := range map[string]string{
		`did you mean "status"?`:          "stauts",
		"running on the socket " + socket: "--socket " + socket,
		"name a group":                    "why",
		"not an IP address":               "why eth1",
		"cannot be a source":              "why 239.1.1.1 --source fd00::1",
		"name a group and its ports":      "groups add 239.1.1.1",
		"say groups or macs":              "flush eth1",
		"name the file":                   "check",
		"see `snoopd top --help`":         "top --bogus",
		"it is text":                      "replay main.go",
	} {
		if _, err := execute(strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", args, err, want)
		}
	}
}

func TestReplayOfNothingHasEmptyLists(t *testing.T) {
	file := filepath.Join(t.TempDir(), "empty.pcap")
	if err := os.WriteFile(file, []byte{0xd4, 0xc3, 0xb2, 0xa1, 20: 1, 23: 0}, 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := execute("replay", "--json", file)
	if err != nil || !json.Valid([]byte(out)) || strings.Contains(out, "null") || !strings.Contains(out, `"groups":[]`) {
		t.Errorf("%v: %s", err, out)
	}
}

func TestCompletion(t *testing.T) {
	if out, err := execute("__complete", "run", "--datapath", ""); err != nil || !strings.Contains(out, "xdp\n") {
		t.Errorf("%v: %s", err, out)
	}
}

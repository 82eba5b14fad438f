package main

import (
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// manEntries returns the man page's text on each command, by the command's path. That on all commands has the key "".
func manEntries(t *testing.T) map[string]string {
	page, err := os.ReadFile("../../packaging/snoopd.8")
	if err != nil {
		t.Fatal(err)
	}
	_, commands, _ := strings.Cut(strings.ReplaceAll(string(page), `\-`, "-"), ".SH COMMANDS")
	commands, _, _ = strings.Cut(commands, "\n.SH ")

	parts := strings.Split(commands, "\n.SS ")
	entries := map[string]string{"": parts[0]}
	for _, part := range parts[1:] {
		heading, text, _ := strings.Cut(part, "\n")
		for _, name := range strings.Split(strings.Trim(heading, `"`), ", ") {
			entries["snoopd "+name] = text
		}
	}
	return entries
}

func TestTheManPageAgreesWithTheHelp(t *testing.T) {
	entries := manEntries(t)
	flagsIn := func(text string) []string { return regexp.MustCompile(`--[a-z][a-z-]*`).FindAllString(text, -1) }

	known := map[string][]string{} // the flags of the commands that share an entry
	var visit func(*cobra.Command)
	visit = func(parent *cobra.Command) {
		for _, cmd := range parent.Commands() {
			entry := entries[cmd.CommandPath()]
			if cmd.Example == "" || entry == "" {
				t.Errorf("%s lacks an example, or its place in the man page", cmd.CommandPath())
			}

			cmd.Flags().VisitAll(func(f *pflag.Flag) {
				known[entry] = append(known[entry], "--"+f.Name)
				if !slices.Contains(flagsIn(entry+entries[""]), "--"+f.Name) {
					t.Errorf("the man page lacks %s --%s", cmd.CommandPath(), f.Name)
				}
			})
			visit(cmd)
		}
	}
	visit(rootCommand())

	for entry, flags := range known {
		for _, flag := range flagsIn(entry) {
			if !slices.Contains(flags, flag) {
				t.Errorf("the help lacks %s, which the man page has in: %.40q", flag, entry)
			}
		}
	}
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

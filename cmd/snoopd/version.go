package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/render"
)

// scripts/package sets these. Any other build from git has its commit and date from the go command.
var (
	version = "0.1.0"
	commit  string
	date    string
)

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Show the version, and the commit that it was built from",
		Example: "  snoopd version --json",
		Args:    noArgs,
		RunE:    showVersion,
	}
	addJSONFlag(cmd)
	return cmd
}

func showVersion(cmd *cobra.Command, _ []string) error {
	type buildJSON struct {
		Version string `json:"version"`
		Commit  string `json:"commit"`
		Date    string `json:"date"` // of the commit
		Go      string `json:"go"`
	}
	build := buildJSON{
		Version: version,
		Commit:  cmp.Or(commit, buildSetting("vcs.revision")),
		Date:    cmp.Or(date, buildSetting("vcs.time")),
		Go:      runtime.Version(),
	}

	details := build.Go + ", " + runtime.GOARCH
	if build.Commit != "" {
		details = fmt.Sprintf("commit %.12s of %.10s, %s", build.Commit, build.Date, details)
	}
	return printResult(cmd, build, func(p *render.Printer) {
		p.Line(render.Plain, fmt.Sprintf("snoopd %s (%s)", build.Version, details))
	})
}

// buildSetting returns what the go command has recorded under a key, or "".
func buildSetting(key string) string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}

	for _, setting := range info.Settings {
		if setting.Key == key {
			return setting.Value
		}
	}
	return ""
}

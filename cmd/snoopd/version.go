package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/render"
)

// version is set by scripts/package.
var version = "0.1.0"

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Show the version",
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
		Go      string `json:"go"`
	}
	build := buildJSON{Version: version, Commit: buildCommit(), Go: runtime.Version()}

	return printResult(cmd, build, func(p *render.Printer) {
		p.Line(render.Plain, fmt.Sprintf("snoopd %s (%s, %s)", build.Version, build.Go, runtime.GOARCH))
	})
}

// buildCommit returns the commit that the program was built from, or "" if the build did not record it.
func buildCommit() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}

	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			return setting.Value
		}
	}
	return ""
}

package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Build compiles snoopd into dir, unless $SNOOPD_BINARY names one.
func Build(dir string, flags ...string) (string, error) {
	if binary := os.Getenv("SNOOPD_BINARY"); binary != "" {
		return binary, nil
	}
	binary := filepath.Join(dir, "snoopd")
	_, err := run("", slices.Concat([]string{"go", "build", "-o", binary}, flags, []string{"snoopd/cmd/snoopd"})...)
	return binary, err
}

// BuildCommit compiles snoopd as it was at a commit of the project's git history, in a new dir.
func BuildCommit(dir, commit string) (string, error) {
	root, err := run("", "git", "rev-parse", "--show-toplevel")
	if err != nil {
		return "", err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "snoopd")
	for _, command := range [][]string{
		{"git", "-C", root, "archive", "-o", filepath.Join(dir, "source.tar"), commit},
		{"tar", "-xf", "source.tar"},
		// As scripts/package builds. Without -trimpath, each new dir would miss Go's cache.
		{"env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-buildvcs=false", "-o", binary, "./cmd/snoopd"},
	} {
		if _, err := run(dir, command...); err != nil {
			return "", err
		}
	}
	return binary, nil
}

func run(dir string, command ...string) (string, error) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(command, " "), err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

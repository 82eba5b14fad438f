package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// host runs a command outside the lab's namespaces.
func host(t *testing.T, dir string, command ...string) string {
	t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", command, err, out)
	}
	return string(out)
}

func switchesAStream(t *testing.T, installed string) {
	t.Run("switches", func(t *testing.T) {
		onOwn(t, func(r *rig) {
			r.Binary = installed
			h := r.add(3)
			r.start(quick).Settle()
			h[1].Join(group).Follow(h[0].Stream(group))
			r.reaches(h[0], group, h[1])
		})
	})
}

func knowsItsCommit(t *testing.T, installed string) {
	want := host(t, ".", "env", "TZ=UTC", "git", "log", "-1", "--abbrev=12", "--format=commit %h of %cd", "--date=short-local")
	if got := host(t, ".", installed, "version"); !strings.Contains(got, strings.TrimSpace(want)) {
		t.Errorf("the version is %s, want %s", got, want)
	}
}

func TestAlertRules(t *testing.T) {
	inPrune(t, func(r *rig) {
		const rules = "../../packaging/alerts.yml"
		r.Exec("promtool", "check", "rules", rules)
		r.Exec("promtool", "test", "rules", "testdata/alerts_test.yml")

		r.add(1)
		r.configured(quick, "[metrics]\nlisten = '127.0.0.1:9100'")
		metrics := r.scrape()
		text, err := os.ReadFile(rules)
		r.Check(err)

		for _, match := range regexp.MustCompile(`(snoopd_\w+)(?:\{reason=~"(.*?)")?`).FindAllStringSubmatch(string(text), -1) {
			r.contains(metrics, "\n"+match[1])
			for _, reason := range strings.FieldsFunc(match[2], func(c rune) bool { return c == '|' }) {
				r.contains(metrics, match[1]+`{port="p0",reason="`+reason+`"}`)
			}
		}
	})
}

func TestTheShippedConfigStartsWithoutPorts(t *testing.T) {
	on(t, []string{""}, func(r *rig) {
		h := r.add(3)
		d := r.Run("--config", "../../packaging/snoopd.toml", "--hitless", "--up", "--wait")
		r.warns(d, "the switch has no ports")

		d.Ctl("ports", "add", "p0", "p1", "p2")
		r.calm(d, "no ports")
		h[1].Join(group)
		r.reaches(h[0], group, h[1])

		d.Stop(syscall.SIGTERM)
		r.expect(d.Launch().Port("p1").Up, "a restart has lost the ports")
	})
}

// These two build at length, so they do it under nice, in the time that the other tests leave.

func TestInstalledFromThePackage(t *testing.T) {
	needRoot(t)
	t.Parallel()
	dist, root := t.TempDir(), t.TempDir()
	built := host(t, "../..", "nice", "env", "VERSION=1.2.3", "scripts/package", dist)
	for _, name := range []string{"snoopd-1.2.3-linux-amd64", "snoopd-1.2.3-linux-arm64", "snoopd_1.2.3_amd64.deb",
		"snoopd_1.2.3_arm64.deb", "snoopd-1.2.3-1.x86_64.rpm", "snoopd-1.2.3-1.aarch64.rpm"} {
		if !strings.Contains(built, name) {
			t.Errorf("%s was not built", name)
		}
	}
	host(t, dist, "sha256sum", "--check", "SHA256SUMS")

	rpm := host(t, dist, "rpm", "--query", "--list", "--scripts", "--package", "snoopd-1.2.3-1.x86_64.rpm")
	for _, part := range []string{"/usr/bin/snoopd", "/usr/lib/systemd/system/snoopd@.service", "docs/guide.md", "groupadd"} {
		if !strings.Contains(rpm, part) {
			t.Errorf("the .rpm lacks %s:\n%s", part, rpm)
		}
	}

	host(t, root, "mkdir", "-p", "var/lib/dpkg")
	host(t, root, "dpkg", "--root", root, "--log", "/dev/null", "--force-script-chrootless", "--path-include", "*",
		"-i", filepath.Join(dist, "snoopd_1.2.3_"+runtime.GOARCH+".deb"))
	installed := root + "/usr/bin/snoopd"
	knowsItsCommit(t, installed)
	host(t, root, installed, "check", "etc/snoopd.toml")
	host(t, root, installed, "check", "--config", "etc/snoopd.toml")
	host(t, root, "bash", "-n", "usr/share/bash-completion/completions/snoopd")
	if out := host(t, root, "sh", "-c", "zcat usr/share/man/man8/snoopd.8.gz | groff -man -Tascii -ww -z"); out != "" {
		t.Errorf("the man page: %s", out)
	}

	for _, name := range []string{"snoopd.service", "snoopd@.service", "snoopd-bridge@.service"} {
		unit, err := os.ReadFile(root + "/lib/systemd/system/" + name)
		if err == nil {
			err = os.WriteFile(dist+"/"+name, []byte(strings.ReplaceAll(string(unit), "/usr/bin/snoopd", installed)), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
		if out := host(t, dist, "systemd-analyze", "verify", "--man=no", "./"+name); strings.Contains(out, "snoopd") {
			t.Errorf("systemd-analyze: %s", out)
		}
	}
	switchesAStream(t, installed)
}

func TestInstalledByGoInstall(t *testing.T) {
	needRoot(t)
	t.Parallel()
	dir, checkout := t.TempDir(), strings.TrimSpace(host(t, ".", "git", "rev-parse", "--show-toplevel"))
	host(t, dir, "git", "clone", "-q", "file://"+checkout, "clone")
	host(t, dir+"/clone", "nice", "env", "GOBIN="+dir, "go", "install", "-buildvcs=auto", "./cmd/snoopd") // the default
	knowsItsCommit(t, dir+"/snoopd")
	host(t, dir, "rm", "-r", "clone")
	switchesAStream(t, dir+"/snoopd")
}

// The demo waits for fixed times, so only its two forms run beside each other.
func TestDemo(t *testing.T) {
	needRoot(t)
	const (
		some     = `[1-9]\d+ from \S+`
		none     = `0 from \S+`
		snooping = `anysource ` + some + ` ` + some + ` onesource ` + some + ` ` + none + ` nojoin ` + none + ` ` + none +
			` .* anysource leaves.* anysource ` + none + ` ` + none + ` onesource ` + some
		firewall = `.* onesource ` + none + ` ` + none + ` .* mode prune .* onesource no the firewall`
	)
	for _, c := range []struct{ name, command, want string }{
		{"switch", "scripts/demo", snooping},
		{"bridge", "scripts/demo --bridge", snooping + firewall},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			out := strings.Join(strings.Fields(host(t, "../..", strings.Fields(c.command)...)), " ")
			if !regexp.MustCompile(c.want).MatchString(out) {
				t.Errorf("the demo printed: %s", out)
			}
		})
	}
}

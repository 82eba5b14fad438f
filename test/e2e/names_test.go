package e2e

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// withOwnRun returns a command line for snoopd with the lab's directory in place of /run.
func (r *rig) withOwnRun(line string) []string {
	r.Check(os.MkdirAll(r.Dir+"/run", 0o755))
	return slices.Concat(
		[]string{"unshare", "--mount", "sh", "-c", `mount --bind "$0" /run && exec "$@"`, r.Dir + "/run", r.Binary},
		strings.Fields(line))
}

func TestSeveralSwitches(t *testing.T) {
	inKernel(t, func(r *rig) {
		r.bridged(1, "")
		r.Host("a")
		r.Host("b")
		snoopd := func(line string) string {
			out, _ := r.Try(r.withOwnRun(line)...) // an error is in the text
			return out
		}
		start := func(line, listed string) *exec.Cmd {
			words := r.withOwnRun("run --datapath " + r.Datapath + " " + line)
			cmd := exec.Command(words[0], words[1:]...)
			r.Start(cmd)
			r.until(listed+" is listed", func() bool { return strings.Contains(snoopd("list"), listed) })
			return cmd
		}
		stop := func(cmd *exec.Cmd, sig syscall.Signal) {
			r.Check(cmd.Process.Signal(sig))
			_ = cmd.Wait() // a kill is an error
		}
		r.contains(snoopd("list --json"), `{"switches":[]}`)
		bridged := start("--bridge br0", "/run/snoopd/switches/br0/snoopd.sock")
		r.contains(snoopd("why 239.1.1.1"), "p0 ", "br0 ")

		named := start("--name lab --hitless a", "lab ")
		r.contains(snoopd("ports"), "pick one with --name: br0, lab")
		r.contains(snoopd("ports --name lab"), "\na ")
		r.contains(snoopd("list --json"), `"name":"br0"`, `"bridge":{"name":"br0","mode":"prune"`, `"name":"lab"`)

		unnamed := start("--hitless b", "(unnamed)")
		r.contains(snoopd("ports"), "\nb ")
		stop(named, syscall.SIGTERM)
		stop(unnamed, syscall.SIGTERM)
		r.contains(snoopd("status --name lab"), "`snoopd detach --name lab`")
		r.contains(snoopd("detach --name lab"), "put back a\n")
		r.contains(snoopd("detach"), "put back b\n") // and not the one that runs

		stop(bridged, syscall.SIGKILL)
		r.contains(snoopd("list"), "no switch is running")
		r.contains(snoopd("detach --name br0"), "nothing was attached")
	})
}

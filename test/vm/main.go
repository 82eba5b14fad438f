// Command vm is the test that scripts/test-vm runs inside its guest: on emulated NICs, under systemd, under real routers
// and on Linux bridges.
package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"snoopd/test/lab"
)

func main() {
	// It moves interfaces about, which only the guest's are there for.
	cmdline, _ := os.ReadFile("/proc/cmdline")
	if !strings.Contains(string(cmdline), "snoopd-vm") {
		fmt.Println("run this through scripts/test-vm")
		os.Exit(1)
	}
	cases := flag.String("cases", "", "run only the cases whose names match this `regexp`")
	flag.Parse()
	selected, err := regexp.Compile(*cases)
	if err != nil {
		die("%v", err)
	}

	var failed []string
	for _, part := range flag.Args() {
		switch part {
		case "nics":
			failed = append(failed, testNICs(selected)...)
		case "service":
			if !runCase(part, "", testService) {
				failed = append(failed, part)
			}
		case "bridges":
			failed = append(failed, testBridges(selected)...)
		case "basics":
			failed = append(failed, testBasics()...)
		case "routers":
			failed = append(failed, testRouters(selected)...)
		default:
			die("no part is named %q", part)
		}
	}
	if len(failed) > 0 {
		die("%d failed:\n\t%s", len(failed), strings.Join(failed, "\n\t"))
	}
	say("PASS")
}

func say(format string, args ...any) { fmt.Printf("snoopd-vm: "+format+"\n", args...) }

func die(format string, args ...any) {
	say("FAIL: "+format, args...)
	os.Exit(1)
}

// runCase runs test in a lab of its own. A failure ends only that case.
func runCase(name, datapath string, test func(*lab.Lab)) (passed bool) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		var l *lab.Lab
		l = lab.New("/bin/snoopd", datapath, func(err error) {
			say("%s: FAIL: %v", name, err)
			if l != nil {
				fmt.Print(l.Logs())
			}
			runtime.Goexit()
		})
		defer l.Close()
		test(l)
		passed = true
	}()
	<-done
	return passed
}

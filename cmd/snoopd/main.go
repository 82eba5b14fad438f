// Command snoopd is a layer-2 switch that snoops IGMP and MLD, and the tools to inspect it.
//
// `snoopd run` is the daemon. Most other commands are clients of its control socket.
// Each command is in the file of its name.
package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"snoopd/cmd/snoopd/internal/render"
)

func main() {
	if err := rootCommand().ExecuteContext(context.Background()); err != nil {
		oneLine := strings.ReplaceAll(err.Error(), "\n", "; ")
		fmt.Fprintln(os.Stderr, "snoopd:", render.Safe(oneLine))
		os.Exit(1)
	}
}

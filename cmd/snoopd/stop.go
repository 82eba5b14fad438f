package main

import (
	"time"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
)

// stopTimeout is how long `snoopd stop` waits for the socket to be free for another daemon.
const stopTimeout = 5 * time.Second

func stopCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "stop",
		Short: "Stop a running switch and put its interfaces back",
		Long: `Stop a running switch and put its interfaces back, even if it is hitless.
A daemon with several bridges goes on with the others.`,
		Example: `  snoopd stop
  snoopd stop --bridge docker0`,
	})

	return c.runs(func([]string) error {
		if _, err := c.call(control.Request{Command: control.Detach}); err != nil {
			return err
		}

		for deadline := time.Now().Add(stopTimeout); control.Listens(c.socket) && time.Now().Before(deadline); {
			time.Sleep(startPollInterval)
		}
		return printSuccess(c.Command, "the switch has stopped, and its interfaces are as they were")
	})
}

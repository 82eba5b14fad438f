package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

// How long and how often `status --wait` looks for a daemon that is starting.
const (
	startTimeout      = 30 * time.Second
	startPollInterval = 50 * time.Millisecond
)

func statusCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "status",
		Short: "Show the datapath, the querier, router ports and warnings",
		Example: `  snoopd status
  snoopd status --json | jq .warnings
  snoopd run eth1 eth2 & snoopd status --wait`,
	})
	wait := c.Flags().Bool("wait", false, "give a daemon that is starting 30 s to come")

	return c.runs(func([]string) error {
		status, err := c.fetchStatus()
		if *wait && errors.Is(err, control.ErrNoDaemon) {
			status, err = awaitStatus(c)
		}
		if err != nil {
			return err
		}
		return printResult(c.Command, status, func(p *render.Printer) { p.Status(status) })
	})
}

// awaitStatus retries until a daemon answers. It chooses the switch each time, since the one that starts may have a name.
func awaitStatus(c *client) (*bridge.Status, error) {
	deadline := time.Now().Add(startTimeout)
	for {
		time.Sleep(startPollInterval)
		if err := c.chooseSwitch(); err != nil {
			return nil, err
		}

		status, err := c.fetchStatus()
		if !errors.Is(err, control.ErrNoDaemon) || time.Now().After(deadline) {
			return status, err
		}
	}
}

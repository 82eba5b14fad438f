package main

import (
	"errors"
	"fmt"
	"slices"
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
	c.takesSeveral = true
	wait := c.Flags().Bool("wait", false, "give a daemon that is starting, and its bridge, 30 s to come")

	return c.runs(func([]string) error {
		if *wait {
			if err := awaitSwitching(c); err != nil {
				return err
			}
		}
		if len(c.several) > 0 {
			return printSummary(c.Command)
		}

		status, err := c.fetchStatus()
		if err != nil {
			return err
		}
		named := render.Status{Status: status, Ports: c.guestsOf(status).Ports(status.Ports)}
		return printResult(c.Command, named, func(p *render.Printer) { p.Status(named) })
	})
}

// printSummary prints a line for each running switch, and then all their warnings.
func printSummary(cmd *cobra.Command) error {
	summary := struct {
		Switches []render.Switch `json:"switches"`
		Warnings []string        `json:"warnings"`
	}{runningSwitches(cmd.Context()), []string{}}

	for _, s := range summary.Switches {
		for _, text := range s.Texts {
			summary.Warnings = append(summary.Warnings, s.Name+": "+text)
		}
	}

	return printResult(cmd, summary, func(p *render.Printer) {
		p.Switches(summary.Switches)
		p.Warnings("warning", summary.Warnings)
	})
}

var errNoBridge = errors.New("does not exist, so nothing is switched; `ip link show type bridge` lists the bridges")

// awaitSwitching retries until frames are switched. It chooses the switch each time, since the one that starts may have a name.
func awaitSwitching(c *client) error {
	deadline := time.Now().Add(startTimeout)
	for {
		err := checkSwitching(c)
		mayYetCome := errors.Is(err, control.ErrNoDaemon) || errors.Is(err, errNoBridge)
		if !mayYetCome || time.Now().After(deadline) {
			return err
		}

		time.Sleep(startPollInterval)
		if err := c.chooseSwitch(); err != nil {
			return err
		}
	}
}

func checkSwitching(c *client) error {
	for _, one := range c.each() {
		status, err := one.fetchStatus()
		if err != nil {
			return err
		}

		isMissingBridge := func(p bridge.Port) bool { return p.Name == status.Bridge.Name && p.State == "missing" }
		if status.Bridge != nil && slices.ContainsFunc(status.Ports, isMissingBridge) {
			return fmt.Errorf("the bridge %s %w", status.Bridge.Name, errNoBridge)
		}
	}
	return nil
}

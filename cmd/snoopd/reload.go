package main

import (
	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
)

func reloadCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:     "reload",
		Short:   "Apply the changes in the config file, as SIGHUP does",
		Example: "  snoopd check /etc/snoopd.toml && snoopd reload",
	})

	c.takesSeveral = true

	return c.runs(func([]string) error {
		clients := c.each()
		for _, one := range clients {
			if len(clients) > 1 && control.DaemonPID(one.socket) != control.DaemonPID(clients[0].socket) {
				return errSeveral(c.several)
			}
		}

		// One process has them all, and they share its config file.
		for _, one := range clients {
			if _, err := one.call(control.Request{Command: control.Reload}); err != nil {
				return err
			}
		}
		return printSuccess(c.Command, "reloaded")
	})
}

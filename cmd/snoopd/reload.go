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

	return c.runs(func([]string) error {
		if _, err := c.call(control.Request{Command: control.Reload}); err != nil {
			return err
		}
		return printSuccess(c.Command, "reloaded")
	})
}

package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/render"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check FILE [PORT...]",
		Short:   "Check a config file, without root and without touching anything",
		Example: "  snoopd check /etc/snoopd.toml\n  snoopd check /etc/snoopd.toml --json | jq .settings.igmp",
	}
	configFile := cmd.Flags().String("config", "", "another way to name the TOML `FILE`")
	addJSONFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		if *configFile == "" && len(ports) > 0 {
			*configFile, ports = ports[0], ports[1:]
		}
		if *configFile == "" {
			return errors.New("name the file, as in `snoopd check /etc/snoopd.toml`")
		}

		settings, err := config.Load(*configFile, config.Flags{Ports: ports})
		if err != nil {
			return err
		}

		cfg := settings.Switch
		result := struct {
			success
			Settings config.Effective `json:"settings"`
		}{
			success{OK: true, Message: fmt.Sprintf("valid; datapath: %s; ports: %s", cfg.Datapath, describePorts(settings))},
			settings.Effective(),
		}
		return printResult(cmd, result, func(p *render.Printer) { p.Line(render.Plain, result.Message) })
	}
	return cmd
}

func describePorts(settings config.Settings) string {
	cfg := settings.Switch
	if cfg.Bridge != "" {
		return "the members of " + strings.Join(settings.Bridges, ", ")
	}
	if len(cfg.Ports) == 0 {
		return "none, so give them to `snoopd run`"
	}

	var names []string
	for _, port := range cfg.Ports {
		names = append(names, port.Name)
	}
	return strings.Join(names, ", ")
}

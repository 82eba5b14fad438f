package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"snoopd/cmd/snoopd/internal/config"
)

// noArgs checks that a command has no positional arguments.
func noArgs(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q; see `%s --help`", args[0], cmd.CommandPath())
	}
	return nil
}

// oneArg checks that a command has one positional argument, which the error calls what.
func oneArg(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return fmt.Errorf("name %s; see `%s --help`", what, cmd.CommandPath())
		}
		return noArgs(cmd, args[1:])
	}
}

// yesNoFlag is a boolean flag that also takes yes and no.
type yesNoFlag struct{ pflag.Value }

func (f yesNoFlag) Set(text string) error {
	on, err := config.ParseBool(text)
	if err != nil {
		return err
	}
	return f.Value.Set(strconv.FormatBool(on))
}

func (yesNoFlag) IsBoolFlag() bool { return true }

// acceptYesNo makes a yesNoFlag of each boolean flag of a command and its subcommands.
func acceptYesNo(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Value.Type() == "bool" {
			flag.Value = yesNoFlag{flag.Value}
		}
	})

	for _, sub := range cmd.Commands() {
		acceptYesNo(sub)
	}
}

// valueByFlagType describes the values that each type of flag takes.
var valueByFlagType = map[string]string{
	"bool":     "true or false",
	"duration": "a time with its unit, such as 0.5s",
	"int":      "a whole number",
	"uint16":   "a VLAN from 0 to 4094",
	"uint32":   "a whole number, not below 0",
}

// flagError replaces the parser's error for a bad value with what the flag takes.
func flagError(cmd *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		flag := invalid.GetFlag()
		if takes, ok := valueByFlagType[flag.Value.Type()]; ok {
			return fmt.Errorf("--%s takes %s, and not %q", flag.Name, takes, invalid.GetValue())
		}
	}
	return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
}

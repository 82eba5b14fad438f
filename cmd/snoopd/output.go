package main

import (
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"snoopd/cmd/snoopd/internal/render"
)

// timeOfDay is the format of the time before each live event or frame.
const timeOfDay = "15:04:05.000"

func addJSONFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("json", false, "print JSON")
}

// wantsJSON reports whether --json was given.
func wantsJSON(cmd *cobra.Command) bool {
	on, _ := cmd.Flags().GetBool("json") // a command without the flag prints text
	return on
}

// printResult prints the result as JSON under --json, and otherwise calls printText.
func printResult[T any](cmd *cobra.Command, result T, printText func(*render.Printer)) error {
	if wantsJSON(cmd) {
		return render.JSON(cmd.OutOrStdout(), result)
	}

	p := render.NewPrinter(cmd.OutOrStdout())
	printText(p)
	return p.Flush()
}

// printRows is printResult for a table. Its JSON is an object that has the rows under one key.
func printRows[Row any](cmd *cobra.Command, key string, rows []Row, printTable func(*render.Printer, []Row)) error {
	return printResult(cmd, map[string][]Row{key: rows}, func(p *render.Printer) { printTable(p, rows) })
}

type success struct {
	OK      bool   `json:"ok"`
	Message string `json:"message"`
}

// printSuccess confirms a command that returns no data.
func printSuccess(cmd *cobra.Command, message string) error {
	return printResult(cmd, success{OK: true, Message: message}, func(p *render.Printer) { p.Line(render.Plain, message) })
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

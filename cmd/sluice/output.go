package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/sluice-storage/sluice/cli/textual"
)

// format is the flag --output.
type format string

const (
	asTable format = "table"
	asJSON  format = "json"
)

func addFormatFlag(command *cobra.Command) *format {
	f := new(asTable)
	command.Flags().VarP(f, "output", "o", "table or json")
	completeFlag(command, "output", cobra.FixedCompletions([]string{string(asTable), string(asJSON)}, cobra.ShellCompDirectiveNoFileComp))
	return f
}

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "format" }

func (f *format) Set(text string) error {
	if *f = format(text); *f != asTable && *f != asJSON {
		return errors.New("it must be table or json")
	}
	return nil
}

func show[T any](out io.Writer, f format, report T, text func(T) string) error {
	if f == asJSON {
		return textual.WriteJSON(out, report)
	}
	_, err := io.WriteString(out, text(report))
	return err
}

// A verdict is a report that may also make its command fail.
type verdict interface {
	Text() string
	Err() error
}

func conclude(command *cobra.Command, f format, report verdict) error {
	return errors.Join(show(command.OutOrStdout(), f, report, verdict.Text), report.Err())
}

package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-storage/sluice/cli/inspect"
	"github.com/sluice-storage/sluice/cli/remote"
)

func newExplainCommand() *cobra.Command {
	command := &cobra.Command{Use: "explain VOLUME", Short: "Say what contract a volume should ask for, and why it is where it is, is refused, or is out of contract"}
	format, target := addFormatFlag(command), addClusterFlags(command, true)
	command.ValidArgsFunction = target.names(volumeList)
	command.RunE = func(_ *cobra.Command, names []string) error {
		if len(names) != 1 {
			return badInput{errors.New("name one volume. sluice status lists them")}
		}
		return target.with(func(cluster *remote.Cluster, namespace string) error {
			explanation, err := inspect.Explain(command.Context(), cluster, namespace, names[0])
			if err != nil {
				return err
			}
			return show(command.OutOrStdout(), *format, explanation, func(e inspect.Explanation) string { return e.Text(time.Now()) })
		})
	}
	return command
}

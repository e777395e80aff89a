package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/sluice-storage/sluice/dataplane/keeper"
)

func newKeeperCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keeper",
		Short: "Hold a node's devices open while its agent restarts",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return keeper.Serve(command.Context(), stateDir, slog.Default())
		},
	}
}

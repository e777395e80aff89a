package main

import (
	"fmt"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client/config"

	"github.com/sluice-storage/sluice/controllers/uninstall"
)

// newUninstallCommand is the chart's pre-delete hook. People run it where there is no Helm.
func newUninstallCommand() *cobra.Command {
	var namespace string
	command := &cobra.Command{
		Use:   "uninstall",
		Short: "Remove what Sluice has made in the cluster, unless volumes exist",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			cluster, err := config.GetConfig()
			if err != nil {
				return fmt.Errorf("finding the cluster: %w", err)
			}
			return uninstall.Run(command.Context(), cluster, namespace)
		},
	}
	command.Flags().StringVar(&namespace, "namespace", "sluice-system", "the namespace in which Sluice is installed")
	return command
}

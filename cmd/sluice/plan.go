package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/cli/manifest"
	"github.com/sluice-storage/sluice/cli/plan"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

var strategies = map[string]readplan.Strategy{"base": readplan.Base, "optwait": readplan.OptWait, "best": readplan.Best}

func newPlanCommand() *cobra.Command {
	var paths []string
	var strategyName string
	var output *format
	var target clusterFlags
	command := &cobra.Command{
		Use:   "plan -f FILE...",
		Short: "Show where volumes would go, what they would cost, and why",
		Long: `Plan admits the QoSVolumes in its input, in order, as the controller would, and
changes nothing. It uses the StorageBackends in its input, or the cluster's if
there are none.

It exits with 0 if all are admitted, 1 if any is refused, and 2 on bad input.`,
		Example: "  sluice plan -f config/samples\n  kubectl get storagebackends -o yaml | sluice plan -f - -f db.yaml -o json",
		RunE: func(command *cobra.Command, morePaths []string) error {
			// There is nothing to clean up, and reading a terminal cannot be cancelled.
			signal.Reset(os.Interrupt, syscall.SIGTERM)
			strategy, known := strategies[strategyName]
			if !known {
				return badInput{fmt.Errorf("--strategy must be base, optwait or best, not %q", strategyName)}
			}
			// A shell turns -f *.yaml into one flag and further arguments.
			if paths = append(paths, morePaths...); len(paths) == 0 {
				return badInput{errors.New("nothing to plan. Give -f with a file, a folder or -")}
			}
			in, err := manifest.Read(command.Context(), paths, command.InOrStdin())
			if err != nil {
				return badInput{err}
			}
			report, err := plan.Run(command.Context(), in, strategy, func(use func(client.Reader) error) error {
				return target.with(func(cluster *remote.Cluster, _ string) error { return use(cluster) })
			})
			if err == nil {
				err = show(command.OutOrStdout(), *output, report, plan.Report.Text)
			}
			if err != nil {
				return badInput{err}
			}
			return report.Err()
		},
	}
	command.Flags().StringArrayVarP(&paths, "filename", "f", nil, "a file or folder of YAML or JSON, or - for standard input; may be repeated")
	command.Flags().StringVar(&strategyName, "strategy", "best", "how reads are planned: base, optwait or best")
	output, target = addFormatFlag(command), addClusterFlags(command, false)
	return command
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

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
			report, err := makePlan(command.Context(), target, append(paths, morePaths...), command.InOrStdin(), strategy)
			if err == nil {
				err = show(command.OutOrStdout(), *output, report, plan.Report.Text)
			}
			if err != nil {
				return badInput{err}
			}
			if refused := report.Refused(); refused > 0 {
				return fmt.Errorf("volumes refused: %d of %d", refused, len(report.Volumes))
			}
			return nil
		},
	}
	command.Flags().StringArrayVarP(&paths, "filename", "f", nil, "a file or folder of YAML or JSON, or - for standard input; may be repeated")
	command.Flags().StringVar(&strategyName, "strategy", "best", "how reads are planned: base, optwait or best")
	output, target = addFormatFlag(command), addClusterFlags(command, false)
	return command
}

func makePlan(ctx context.Context, target clusterFlags, paths []string, stdin io.Reader, strategy readplan.Strategy) (plan.Report, error) {
	if len(paths) == 0 {
		return plan.Report{}, errors.New("nothing to plan. Give -f with a file, a folder or -")
	}
	in, err := manifest.Read(ctx, paths, stdin)
	if err != nil {
		return plan.Report{}, err
	}
	if len(in.Volumes) == 0 {
		return plan.Report{}, errors.New("the input has no QoSVolume. Add one with -f")
	}
	var notes []string
	if len(in.Backends) == 0 {
		err := target.with(func(cluster *remote.Cluster, _ string) (err error) {
			notes, err = plan.AddCluster(ctx, cluster, &in)
			return err
		})
		if err != nil {
			return plan.Report{}, fmt.Errorf("the input has no StorageBackend, and the cluster's cannot be read: %w. Or add backends with -f", err)
		}
	}
	report := plan.Make(in, strategy)
	report.Notes = append(notes, report.Notes...)
	return report, nil
}

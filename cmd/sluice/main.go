// Command sluice is every part of Sluice: the controller, the node agent,
// their helpers and the command line. It holds only their flags and wiring.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/klog/v2"
	ctrllog "sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/internal/version"
)

// The groups in the help.
const (
	forPeople = "people"
	forPods   = "pods"
)

// badInput is an error for which the exit status is 2.
type badInput struct{ error }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := invokedAs(os.Args[0], os.Args[1:]).ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "sluice:", err)
		os.Exit(exitStatus(err))
	}
}

func exitStatus(err error) int {
	if errors.As(err, new(badInput)) {
		return 2
	}
	if errors.Is(err, extract.ErrPermanent) {
		return extract.ExitPermanent
	}
	return 1
}

// invokedAs serves the two names under which kubectl runs a plugin and asks it for completions.
func invokedAs(program string, args []string) *cobra.Command {
	root := newRootCommand()
	switch filepath.Base(program) {
	case "kubectl-sluice":
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl sluice"}
	case "kubectl_complete-sluice":
		args = append([]string{cobra.ShellCompRequestCmd}, args...)
	}
	root.SetArgs(args)
	return root
}

func newRootCommand() *cobra.Command {
	var level slog.Level
	root := &cobra.Command{
		Use:           "sluice",
		Short:         "Replicated block storage for Kubernetes, with a contract for every volume",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRun: func(*cobra.Command, []string) {
			handler := slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})
			slog.SetDefault(slog.New(handler))
			klog.SetSlogLogger(slog.Default())
			ctrllog.SetLogger(logr.FromSlogHandler(handler))
		},
	}
	root.PersistentFlags().TextVar(&level, "log-level", slog.LevelInfo, "debug, info, warn or error")
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return badInput{err} })
	root.AddGroup(&cobra.Group{ID: forPeople, Title: "Commands:"}, &cobra.Group{ID: forPods, Title: "Run by the chart:"})
	for group, commands := range map[string][]*cobra.Command{
		forPeople: {newStatusCommand(), newTopCommand(), newExplainCommand(), newDoctorCommand(), newPlanCommand(), newRecoverCommand(), newExportCommand()},
		forPods:   {newControllerCommand(), newAgentCommand(), newKeeperCommand(), newSuperviseCommand(), newUninstallCommand(), newCheckNodeCommand(), newExtractCommand()},
	} {
		for _, command := range commands {
			command.GroupID = group
			root.AddCommand(command)
		}
	}
	return root
}

package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/sluice-storage/sluice/cli/inspect"
	"github.com/sluice-storage/sluice/cli/remote"
)

// monitored gives a command the flags and arguments that pick volumes, and runs it with their monitor.
func monitored(command *cobra.Command, run func(*inspect.Monitor) error) *cobra.Command {
	var everywhere bool
	var selector string
	var monitor inspect.Monitor
	flags, target := command.Flags(), addClusterFlags(command, true)
	flags.BoolVarP(&everywhere, "all-namespaces", "A", false, "show the volumes of all namespaces")
	flags.StringVarP(&selector, "selector", "l", "", "show the QoSVolumes with these labels")
	flags.DurationVar(&monitor.Interval, "interval", 2*time.Second, "the time over which rates are measured")
	command.ValidArgsFunction = target.names(volumeList)
	command.RunE = func(_ *cobra.Command, names []string) (err error) {
		switch monitor.Scope.Selector, err = labels.Parse(selector); {
		case err != nil:
			return badInput{fmt.Errorf("--selector: %w", err)}
		case len(names) > 0 && (everywhere || selector != ""):
			return badInput{errors.New("name volumes, or give -A or -l, but not both")}
		case monitor.Interval < 100*time.Millisecond:
			return badInput{fmt.Errorf("--interval is %v, and must be 100ms or more", monitor.Interval)}
		}
		return target.with(func(cluster *remote.Cluster, namespace string) error {
			if monitor.Cluster, monitor.Scope.Names = cluster, names; !everywhere {
				monitor.Scope.Namespace = namespace
			}
			return run(&monitor)
		})
	}
	return command
}

func newStatusCommand() *cobra.Command {
	command := &cobra.Command{Use: "status [VOLUME...]", Short: "Show each volume's contract beside what is delivered, and each workflow's progress"}
	format := addFormatFlag(command)
	return monitored(command, func(monitor *inspect.Monitor) error {
		status, err := monitor.Next(command.Context())
		if err != nil {
			return err
		}
		return show(command.OutOrStdout(), *format, status, inspect.Status.Contracts)
	})
}

func newTopCommand() *cobra.Command {
	command := &cobra.Command{Use: "top [VOLUME...]", Short: "Watch the busiest volumes and backends, until interrupted"}
	format := addFormatFlag(command)
	return monitored(command, func(monitor *inspect.Monitor) error {
		out := command.OutOrStdout()
		return monitor.Watch(command.Context(), func(status inspect.Status) error {
			return show(out, *format, status, func(s inspect.Status) string { return s.Frame(out) })
		})
	})
}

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

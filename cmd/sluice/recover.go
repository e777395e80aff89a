package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sluice-storage/sluice/cli/recovery"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/cli/textual"
)

func newRecoverCommand() *cobra.Command {
	var request recovery.Request
	var name string
	command := &cobra.Command{
		Use:   "recover [--all | VOLUME...]",
		Short: "List what the disks hold and the cluster does not know, or bring it back",
		Long: "With no argument, lists the volumes and snapshots that the backends hold and the cluster does not know.\n" +
			"Otherwise brings them back, with their claims and namespaces. A VOLUME is a name from that list, or NAMESPACE/NAME.",
	}
	flags, format, target := command.Flags(), addFormatFlag(command), addClusterFlags(command, false)
	flags.BoolVar(&request.All, "all", false, "bring back all that can be, but for what had been deleted")
	flags.BoolVar(&request.AcceptLoss, "accept-loss", false, "go on without the writes that a replica which is away, or cannot be ordered, may have")
	flags.StringVar(&request.From, "from", "", "with --accept-loss, the `BACKEND` whose replica wins among those that cannot be ordered")
	flags.StringVar(&name, "name", "", "the `NAMESPACE/NAME` to give one volume's claim, or one snapshot, in place of the old one")
	flags.BoolVar(&request.Erase, "erase", false, "erase for good the named orphaned images, or all those of the named volumes")
	flags.DurationVar(&request.Timeout, "timeout", 3*time.Minute, "how long to wait for the backends, and again for the volumes")
	command.RunE = func(_ *cobra.Command, names []string) (err error) {
		hasOptions := request.AcceptLoss || request.From != "" || name != ""
		switch {
		case request.All && len(names) > 0:
			return badInput{errors.New("name volumes, or give --all, but not both")}
		case len(names) == 0 && (hasOptions || request.Erase):
			return badInput{errors.New("--accept-loss, --from, --name and --erase are only for volumes that you name")}
		case request.Erase && hasOptions:
			return badInput{errors.New("--erase brings nothing back, so it goes with none of --accept-loss, --from and --name")}
		case request.From != "" && !request.AcceptLoss:
			return badInput{errors.New("--from may give up writes, so it needs --accept-loss")}
		case name != "" && len(names) > 1:
			return badInput{errors.New("--name is for one volume")}
		case request.Timeout <= 0:
			return badInput{fmt.Errorf("--timeout is %v, and must be above zero", request.Timeout)}
		case flags.Changed("name"):
			if request.Name, err = parseName(name); err != nil {
				return badInput{err}
			}
		}
		request.Volumes = slices.Compact(slices.Sorted(slices.Values(names)))
		request.Progress = func(awaited string) { command.PrintErrln("waiting:", textual.Plain(awaited)) }
		return target.with(func(cluster *remote.Cluster, _ string) error {
			report, err := recovery.Run(command.Context(), cluster, request)
			if errors.Is(err, recovery.ErrUnknown) {
				return badInput{err}
			} else if err != nil {
				return err
			}
			return conclude(command, *format, report)
		})
	}
	return command
}

func parseName(text string) (*types.NamespacedName, error) {
	namespace, name, _ := strings.Cut(text, "/")
	if len(validation.IsDNS1123Label(namespace)) > 0 || len(validation.IsDNS1123Subdomain(name)) > 0 {
		return nil, fmt.Errorf("--name is %.100q, and must be NAMESPACE/NAME in lower-case letters, digits and dashes", text)
	}
	return &types.NamespacedName{Namespace: namespace, Name: name}, nil
}

func newExportCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "export FOLDER IMAGE",
		Short: "Write a replica as a plain image, with no cluster",
		Long: "Writes the replica in FOLDER, such as /var/lib/sluice/backend/replicas/VOLUME, to the new file IMAGE,\n" +
			"and checks every block. It changes nothing in FOLDER.",
	}
	format := addFormatFlag(command)
	command.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) != 2 || args[0] == "" || args[1] == "" {
			return badInput{errors.New("name a replica's folder, and the image to make")}
		}
		exported, err := recovery.Export(command.Context(), args[0], args[1])
		if err != nil {
			return err
		}
		return conclude(command, *format, exported)
	}
	return command
}

package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sluice-storage/sluice/cli/recovery"
)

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

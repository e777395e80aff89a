package main

import (
	"errors"
	"fmt"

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
		if err == nil {
			err = show(command.OutOrStdout(), *format, exported, recovery.Exported.Text)
		}
		if err == nil && exported.BadBytes > 0 {
			err = fmt.Errorf("the image is written, but %d bytes of it are bad. Another replica may have them", exported.BadBytes)
		}
		return err
	}
	return command
}

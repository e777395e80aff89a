package main

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-storage/sluice/batch/extract"
)

func newExtractCommand() *cobra.Command {
	sender := extract.Sender{Pause: 250 * time.Millisecond}
	var ip netip.Addr
	var port uint16
	command := &cobra.Command{
		Use:   "extract",
		Short: "Send a file of a Workflow home, as the ticket in $" + extract.TicketVariable + " says",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if sender.Volume == "" || sender.Pod == "" || !ip.IsValid() || port == 0 {
				return badInput{errors.New("--volume, --pod, --node-ip and --port are required")}
			}
			sender.Agent, sender.Log = netip.AddrPortFrom(ip, port).String(), slog.Default()
			return sender.Send(command.Context(), os.Getenv(extract.TicketVariable))
		},
	}
	flags := command.Flags()
	flags.StringVar(&sender.Volume, "volume", "", "where the scratch volume is mounted")
	flags.StringVar(&sender.Pod, "pod", "", "the name of this pod")
	flags.TextVar(&ip, "node-ip", netip.Addr{}, "the address of this node")
	flags.Uint16Var(&port, "port", 0, "the agent's metrics port")
	return command
}

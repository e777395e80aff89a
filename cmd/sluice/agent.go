package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client/config"

	"github.com/sluice-storage/sluice/agent"
	"github.com/sluice-storage/sluice/dataplane/keeper"
	"github.com/sluice-storage/sluice/internal/policy/space"
	"github.com/sluice-storage/sluice/internal/supervise"
)

// The chart mounts these folders here.
const (
	stateDir = "/var/lib/sluice"
	certDir  = "/etc/sluice/tls"
	hostRoot = "/host"
)

func newAgentCommand() *cobra.Command {
	options := agent.Config{StateDir: stateDir, CertDir: certDir, HostRoot: hostRoot}
	var ip netip.Addr
	var port, metricsPort uint16
	command := &cobra.Command{
		Use:   "agent",
		Short: "Serve a node's volumes and replicas, and the CSI node service",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			switch {
			case options.Node == "" || !ip.IsValid():
				return errors.New("--node and --node-ip are required")
			case port == 0 || metricsPort == 0 || port == metricsPort:
				return fmt.Errorf("--port is %d and --metrics-port is %d; they must differ, and neither may be 0", port, metricsPort)
			case !filepath.IsAbs(options.KubeletDir):
				return fmt.Errorf("--kubelet-dir is %q, and must be an absolute path", options.KubeletDir)
			case options.ScrubInterval < 0:
				return fmt.Errorf("--scrub-interval is %v, and must not be negative", options.ScrubInterval)
			case options.KeepFreePercent > 99:
				return fmt.Errorf("--keep-free-percent is %d, and must be under 100", options.KeepFreePercent)
			}
			if options.Kubernetes, err = config.GetConfig(); err != nil {
				return fmt.Errorf("finding the cluster: %w", err)
			}
			options.Address = netip.AddrPortFrom(ip, port).String()
			options.MetricsAddress = netip.AddrPortFrom(ip, metricsPort).String()
			options.Log = slog.Default()
			return agent.Run(command.Context(), options)
		},
	}
	flags := command.Flags()
	flags.StringVar(&options.Node, "node", "", "the name of this Kubernetes node")
	flags.TextVar(&ip, "node-ip", netip.Addr{}, "the address at which other nodes reach this one")
	flags.StringVar(&options.Namespace, "namespace", "sluice-system", "the namespace in which Sluice is installed")
	flags.Uint16Var(&port, "port", 7470, "where to serve replicas")
	flags.Uint16Var(&metricsPort, "metrics-port", 7471, "where to serve /metrics, /healthz and /readyz")
	flags.StringVar(&options.KubeletDir, "kubelet-dir", "/var/lib/kubelet", "the kubelet's root folder")
	flags.DurationVar(&options.ScrubInterval, "scrub-interval", 7*24*time.Hour, "the time between checks of all a volume's data; 0 means never")
	flags.Uint8Var(&options.KeepFreePercent, "keep-free-percent", space.KeepForNode, "the part of a filesystem that the node uses which no backend gives out")
	return command
}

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

func newSuperviseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "supervise -- COMMAND [ARG...]",
		Short: "Run a command, and start it again at once whenever it dies",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			exitCode, err := supervise.Run(args, slog.Default())
			if err == nil {
				os.Exit(exitCode)
			}
			return err
		},
	}
}

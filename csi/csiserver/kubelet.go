package csiserver

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
)

// ServeKubelet is Serve for a driver's node service, which it announces once it listens.
func (d Driver) ServeKubelet(ctx context.Context, kubeletDir string) error {
	socket := filepath.Join(kubeletDir, "plugins", d.Name, "csi.sock")
	if err := os.MkdirAll(filepath.Dir(socket), 0o750); err != nil {
		return fmt.Errorf("making the folder for the CSI socket: %w", err)
	}
	group, ctx := errgroup.WithContext(ctx)
	announcing := d
	announcing.Register = func(server *grpc.Server) {
		d.Register(server)
		group.Go(func() error { return d.announce(ctx, filepath.Join(kubeletDir, "plugins_registry"), socket) })
	}
	group.Go(func() error { return announcing.Serve(ctx, socket) })
	return group.Wait()
}

// announce tells the kubelet where the node service is, by serving a socket in
// the folder that it watches. The socket goes when ctx ends.
func (d Driver) announce(ctx context.Context, registry, endpoint string) error {
	socket := filepath.Join(registry, d.Name+"-reg.sock")
	if err := os.MkdirAll(registry, 0o750); err != nil {
		return fmt.Errorf("making the kubelet's plugin registry: %w", err)
	}
	if err := os.RemoveAll(socket); err != nil {
		return fmt.Errorf("removing the socket of an earlier run: %w", err)
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return fmt.Errorf("listening for the kubelet: %w", err)
	}
	server := grpc.NewServer()
	registration.RegisterRegistrationServer(server, registrar{driver: d.Name, endpoint: endpoint, log: d.Log})
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); err != nil && ctx.Err() == nil {
		return fmt.Errorf("serving the kubelet on %s: %w", socket, err)
	}
	return nil
}

type registrar struct {
	registration.UnimplementedRegistrationServer
	driver, endpoint string
	log              *slog.Logger
}

func (r registrar) GetInfo(context.Context, *registration.InfoRequest) (*registration.PluginInfo, error) {
	return &registration.PluginInfo{
		Type: registration.CSIPlugin, Name: r.driver, Endpoint: r.endpoint, SupportedVersions: []string{"1.0.0"},
	}, nil
}

// NotifyRegistrationStatus only logs. Registration fails while the API server is
// away, which is no reason to stop serving volumes, and the kubelet tries again.
func (r registrar) NotifyRegistrationStatus(_ context.Context, s *registration.RegistrationStatus) (*registration.RegistrationStatusResponse, error) {
	if s.GetPluginRegistered() {
		r.log.Info("registered with the kubelet", "driver", r.driver)
	} else {
		r.log.Warn("the kubelet could not register the driver, and will try again", "driver", r.driver, "error", s.GetError())
	}
	return &registration.RegistrationStatusResponse{}, nil
}

// Package csiserver serves a CSI driver on a Unix socket, and tells the kubelet of it.
package csiserver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"runtime/debug"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Serve answers on a Unix socket, with the services that register adds, until ctx
// ends. Calls under way are then cancelled: every CSI call is idempotent, and its
// caller repeats it.
func Serve(ctx context.Context, socket string, log *slog.Logger, register func(*grpc.Server)) error {
	if err := os.Remove(socket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("removing the socket of an earlier run: %w", err)
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return fmt.Errorf("listening for CSI calls: %w", err)
	}
	// A successor may already have put its own socket at this path.
	listener.(*net.UnixListener).SetUnlinkOnClose(false)

	server := grpc.NewServer(grpc.UnaryInterceptor(guard(log)))
	register(server)
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); err != nil && ctx.Err() == nil {
		return fmt.Errorf("serving CSI calls on %s: %w", socket, err)
	}
	return nil
}

// guard logs failed calls, and keeps a panic in one call from ending the process.
// It never logs a request, since one may carry secrets.
func guard(log *slog.Logger) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (resp any, err error) {
		defer func() {
			if cause := recover(); cause != nil {
				log.Error("CSI call panicked", "method", info.FullMethod, "panic", cause, "stack", string(debug.Stack()))
				err = status.Errorf(codes.Internal, "panic: %v", cause)
			} else if err != nil {
				log.Warn("CSI call failed", "method", info.FullMethod, "error", err)
			}
		}()
		return handle(ctx, req)
	}
}

//go:build cluster

package harness

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
)

// TryCompareImages returns an error unless the replicas hold the same bytes, in their images or their logs.
func (v *Volume) TryCompareImages(backends []Backend) error {
	var first string
	for i, b := range backends {
		// Only the node's own processes see what it has mounted.
		pid, err := os.ReadFile(filepath.Join(StateDir, string(b.Node)+".pid"))
		if err != nil {
			return err
		}
		sum, err := checksumOfReplica(filepath.Join("/proc", strings.TrimSpace(string(pid)), "root", v.ReplicaDir(b)))
		if err != nil {
			return err
		}
		if i == 0 {
			first = sum
		} else if sum != first {
			return fmt.Errorf("the replica on %s has %s, and that on %s has %s", backends[0].Name, first, b.Name, sum)
		}
	}
	return nil
}

func checksumOfReplica(folder string) (_ string, err error) {
	r, err := store.OpenReadOnly(folder)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if len(r.Notes) > 0 {
		return "", fmt.Errorf("%s: %q", folder, r.Notes)
	}
	sum, size := crc32.NewIEEE(), r.Info().Size
	room, health := make([]byte, MiB), make([]geometry.Health, MiB/geometry.BlockSize)
	for offset := int64(0); offset < size; offset += MiB {
		data := room[:min(MiB, size-offset)]
		if err := r.Inspect(offset, data, health[:len(data)/geometry.BlockSize]); err != nil {
			return "", err
		}
		_, _ = sum.Write(data) // It never fails.
	}
	return fmt.Sprintf("%d bytes with the checksum %x", size, sum.Sum32()), nil
}

package unixsocket

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPrivateSocketAtALongPath(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("d", 200))
	path := filepath.Join(dir, strings.Repeat("s", 200))
	stale, err := Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	current, err := Listen("unix", path)
	if err = errors.Join(err, stale.Close()); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Lstat(path); err != nil || info.Mode() != fs.ModeSocket|0o600 {
		t.Fatalf("the socket is %v, %v", info, err)
	}
	conn, err := Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(conn.Close(), current.Close()); err != nil {
		t.Fatal(err)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the folder still holds %v, %v", left, err)
	}
	if _, err := Dial("unix", path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Dial after Close: %v", err)
	}
}

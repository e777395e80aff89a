package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/store"
)

func TestExportSaysWhatItWroteAndFailsOnBadBlocks(t *testing.T) {
	folder, image := t.TempDir(), filepath.Join(t.TempDir(), "db.img")
	description, err := os.ReadFile("../../cli/recovery/testdata/description-v1.json")
	if err == nil {
		err = os.CopyFS(folder, os.DirFS("../../dataplane/s3store/testdata/v1"))
	}
	if err == nil {
		err = os.WriteFile(filepath.Join(folder, "description.json"), description, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	output, status := run(t, "sluice", "", "export", folder, image)
	for _, want := range []string{"pvc-1", "shop/db", "still catching up", "12288    4096     lost", "8192 bytes of it are bad"} {
		if !strings.Contains(output, want) {
			t.Errorf("%q is not in:\n%s", want, output)
		}
	}
	if _, err := os.Stat(image); status != 1 || err != nil {
		t.Errorf("the status is %d, and the image: %v", status, err)
	}
	if output, _ := run(t, "sluice", "", "export", folder, filepath.Join(folder, "db.img")); !strings.Contains(output, "own folder") {
		t.Errorf("an image in the replica's folder got: %s", output)
	}
}

func TestExportFailsIfTheLogIsGone(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "db")
	if err := errors.Join(store.Create(folder, 1<<20), os.Remove(filepath.Join(folder, "wal"))); err != nil {
		t.Fatal(err)
	}
	output, status := run(t, "sluice", "", "export", folder, filepath.Join(t.TempDir(), "db.img"))
	if status != 1 || !strings.Contains(output, "the image is written, but may lack flushed writes") {
		t.Errorf("the status is %d, with: %s", status, output)
	}
}

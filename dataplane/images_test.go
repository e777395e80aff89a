package dataplane

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
)

func TestDescriptionsAreWrittenOnlyWhenTheyChange(t *testing.T) {
	n := newRig(t, 1).nodes[0]
	_, err := n.EnsureReplica(n.backend.Name, testVolume, testSize, false)
	check(t, err)
	path := filepath.Join(n.backend.Path, "replicas", testVolume, images.DescriptionName)
	describe := func(text string) (stored []byte, found *images.Description) {
		t.Helper()
		check(t, n.Describe(n.backend.Name, testVolume, []byte(text)))
		stored, err := os.ReadFile(path)
		check(t, err)
		image, err := n.Examine(n.backend.Name, folder.Place{Volume: testVolume})
		check(t, err)
		return stored, image.Description
	}
	first, _ := describe(`{"a":"\u003c"}`)
	if again, _ := describe(`{"a":"\u003c"}`); !bytes.Equal(first, again) {
		t.Errorf("it was written again: %s, then %s", first, again)
	}
	check(t, os.WriteFile(path, []byte(`{"format":"sluice-description","version":1,"written":"2999-01-01T00:00:00Z","volume":{}}`), 0o600))
	if _, d := describe(`{"a":2}`); string(d.Volume) != `{"a":2}` || !d.Written.After(time.Date(2999, 1, 1, 0, 0, 0, 0, time.UTC)) {
		t.Errorf("after the clock has gone back it is %s, of %v", d.Volume, d.Written)
	}
	check(t, os.WriteFile(path, []byte(`{"form`), 0o600))
	if _, d := describe(`{"a":2}`); d == nil {
		t.Error("a damaged one was not replaced")
	}
	later := []byte(`{"format":"sluice-description","version":2}`)
	check(t, os.WriteFile(path, later, 0o600))
	if stored, d := describe(`{"a":3}`); !bytes.Equal(stored, later) || d != nil {
		t.Errorf("one of a later version was read, or became %s", stored)
	}
}

func TestOnlyTheVersionThatWasMeantIsErased(t *testing.T) {
	n := newRig(t, 1).nodes[0]
	backend, place, yes := n.backend.Name, folder.Place{Volume: testVolume}, func() error { return nil }
	remake := func() images.Image {
		t.Helper()
		check(t, n.RemoveReplica(backend, testVolume, false))
		_, err := n.EnsureReplica(backend, testVolume, testSize, false)
		check(t, err)
		image, err := n.Examine(backend, place)
		check(t, err)
		return image
	}
	first, second := remake(), remake()
	if err := n.EraseImage(backend, place, first.Version, yes); !errors.Is(err, images.ErrChanged) {
		t.Fatalf("another replica in its place got %v", err)
	}
	no := errors.New("no")
	if err := n.EraseImage(backend, place, second.Version, func() error { return no }); !errors.Is(err, no) {
		t.Fatalf("a refusal became %v", err)
	}
	for _, outside := range []folder.Place{{Volume: ".."}, {Volume: testVolume, SetAside: ".."}, {Volume: testVolume, SetAside: "../../replicas/db"}} {
		if err := n.EraseImage(backend, outside, second.Version, yes); err == nil {
			t.Fatalf("%v was taken for a place", outside)
		}
	}
	check(t, n.SetImageAside(backend, testVolume, second.Version, yes))
	places, err := n.Images(backend)
	if check(t, err); len(places) != 1 || places[0].SetAside == "" {
		t.Fatalf("the backend has %v", places)
	}
	check(t, n.EraseImage(backend, places[0], second.Version, yes))
	if left, _ := filepath.Glob(n.backend.Path + "/*/*"); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
}

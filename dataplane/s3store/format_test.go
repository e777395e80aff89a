package s3store

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/testobjects"
)

const (
	fixtureID         = "7369787465656e206279746573206964"
	fixtureSegment    = folder + fixtureID + "/0000000000000001-0000000000000001"
	fixtureCheckpoint = folder + fixtureID + "/0000000000000001-0000000000000002"
	fixtureLog        = folder + fixtureID + "/0000000000000001-0000000000000003"
)

// fixture is a replica of three regions at epoch 5, with a checkpoint, a segment
// in the log and an open one. Between them they hold every kind of record.
func fixture(t failer) site {
	s, files := site{testobjects.New(), t, small}, os.DirFS("testdata/v1")
	must(t, fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, path)
		must(t, err)
		_, err = s.Put(background, folder+path, data, objectstore.Condition{})
		return err
	}))
	return s
}

func TestVersion1Opens(t *testing.T) {
	o := fixture(t).open(5)
	if want := (store.Info{ID: store.ID([]byte("sixteen bytes id")), Epoch: 5, Size: 3 * testRegion, Region: testRegion}); o.Info() != want {
		t.Errorf("got %+v", o.Info())
	}
	if got := o.Generations(); !slices.Equal(got, []geometry.Generation{0x1234, geometry.Dirty, geometry.Blank}) {
		t.Errorf("the generations are %v", got)
	}
	data, health := blocks(18, 0xff), make([]geometry.Health, 18)
	must(t, o.Inspect(0, data, health))
	want, wantHealth := slices.Concat(blocks(2, 'a'), blocks(2, 0), blocks(1, 'b'), blocks(11, 0), blocks(1, 'c'), blocks(1, 0)), make([]geometry.Health, 18)
	wantHealth[3], wantHealth[17] = geometry.Spoilt, geometry.Spoilt
	if !bytes.Equal(data, want) || !slices.Equal(health, wantHealth) {
		t.Errorf("the contents differ; health is %v", health)
	}
}

// The fixture of version 2 is a head that a claim has made of the other's.
func TestVersion2Opens(t *testing.T) {
	s := fixture(t)
	later, err := os.ReadFile("testdata/v2/head")
	must(t, err)
	s.edit(folder+headName, func([]byte) []byte { return later })
	if _, got, err := Describe(background, s, folder); err != nil || !got.Equal(remembered) {
		t.Errorf("it remembers %+v, %v", got, err)
	}
	s.open(7).want(0, 2, 'a')
}

var remembered = store.Memory{Epoch: 6, Volume: "pvc-1", Attach: "sixth", Set: lineage.Set{
	Members: []lineage.Member{{Backend: "s3", ID: fixtureID}}, Lineage: lineage.Lineage{{Epoch: 6, Attach: "sixth", Revision: 1}}, Used: true,
}}

func TestAClaimNeverReplacesAMemoryThatItHasNotSeen(t *testing.T) {
	s := fixture(t)
	holder := s.open(6)
	late, err := Open(Config{Objects: s, Folder: folder, Host: holder.Host, Limits: small})
	must(t, errors.Join(err, holder.Remember(remembered)))
	if err := late.Remember(store.Memory{Epoch: 7}); err == nil {
		t.Error("the claim succeeded")
	}
	if _, got, err := Describe(background, s, folder); err != nil || !got.Equal(remembered) {
		t.Errorf("it remembers %+v, %v", got, err)
	}
}

func TestBadMetadataIsRefusedAndKept(t *testing.T) {
	flip := func(at int) func([]byte) []byte {
		return func(b []byte) []byte { b[(at+len(b))%len(b)] ^= 2; return b }
	}
	for name, c := range map[string]struct {
		key    string
		change func([]byte) []byte
		want   string
	}{
		"empty head":           {folder + headName, func([]byte) []byte { return nil }, "magic number"},
		"short head":           {folder + headName, func(b []byte) []byte { return b[:len(b)/2] }, "fails its checksum"},
		"a changed epoch":      {folder + headName, flip(56), "fails its checksum"},
		"a changed record":     {folder + headName, flip(-8), "fails its checksum"},
		"a damaged checkpoint": {fixtureCheckpoint, flip(9), "fails its checksum"},
		"a damaged log":        {fixtureLog, flip(-1), "fails its checksum"},
		"a missing log":        {fixtureLog, nil, "is missing"},
	} {
		t.Run(name, func(t *testing.T) {
			s := fixture(t)
			if c.change == nil {
				must(t, s.Delete(background, c.key, ""))
			} else {
				s.edit(c.key, c.change)
			}
			before, _ := s.Contents()
			for attempt := range 2 {
				o := s.newOpener()
				if err := o.open(6); !errors.Is(err, store.ErrUnusable) || !strings.Contains(err.Error(), c.want) {
					t.Errorf("got %v, want %q", err, c.want)
				}
				if attempt > 0 && o.requests["PUT"] > 0 {
					t.Errorf("trying again took %v", o.requests)
				}
			}
			if _, _, err := Describe(background, s, folder); !errors.Is(err, store.ErrUnusable) {
				t.Errorf("Describe: %v", err)
			}
			_, err := Ensure(background, s, folder, store.Info{ID: store.ID{2}, Size: testRegion, Region: testRegion})
			must(t, err)
			o := s.open(6)
			o.rest()
			o.want(0, 16, 0)
			if after, _ := s.Contents(); !slices.Equal(after, append(before, folder+"set-aside/"+store.ID{2}.String())) {
				t.Errorf("the bucket held %v, and now holds %v", before, after)
			}
		})
	}
}

func TestLaterFormatIsLeftAlone(t *testing.T) {
	for name, change := range map[string]func([]byte) []byte{
		"version": func(b []byte) []byte { b[8] = version + 1; return b },
		"flag":    func(b []byte) []byte { h, _ := decodeHead(b); h.flags = 4; return h.encode() },
	} {
		s := fixture(t)
		s.edit(folder+headName, change)
		before := s.Changes()
		_, ensuring := Ensure(background, s, folder, store.Info{ID: store.ID{2}, Size: testRegion, Region: testRegion})
		for _, err := range []error{ensuring, s.newOpener().open(6)} {
			if err == nil || errors.Is(err, store.ErrUnusable) || !strings.Contains(err.Error(), "upgrade Sluice") || s.Changes() != before {
				t.Errorf("a later %s: %v, after %d changes", name, err, s.Changes()-before)
			}
		}
	}
}

func TestMissingSegmentCostsOnlyItsBlocks(t *testing.T) {
	s := fixture(t)
	must(t, s.Delete(background, fixtureSegment, ""))
	o := s.open(6)
	health := make([]geometry.Health, 2)
	if must(t, o.Inspect(0, blocks(2, 0), health)); !slices.Equal(health, []geometry.Health{geometry.Unreadable, geometry.Good}) {
		t.Errorf("health is %v", health)
	}
	must(t, o.Write(0, make([]byte, 512)))
	if _, err := o.Read(0, 512); !errors.Is(err, store.ErrBadBlock) {
		t.Errorf("after a write to one sector: %v", err)
	}
}

func FuzzObjects(f *testing.F) {
	sound := fixture(f)
	read := func(key string) []byte {
		got, err := sound.Get(background, key, objectstore.Range{})
		must(f, err)
		return got.Data
	}
	h, err := decodeHead(read(folder + headName))
	must(f, err)
	f.Add(h.encode()[:headSize+4+len(h.memory.Encode())+refSize], h.records, read(fixtureCheckpoint))
	f.Fuzz(func(t *testing.T, start, records, checkpoint []byte) {
		// The checksums are made right, or little would get past them.
		start = slices.Clone(start)
		if len(start) >= headSize {
			copy(start[80:], ref{name: h.checkpoint.name, size: int64(len(checkpoint)), sum: checksum(checkpoint)}.appendTo(nil))
		}
		s := site{sound.Clone(), t, small}
		s.edit(fixtureCheckpoint, func([]byte) []byte { return checkpoint })
		s.edit(folder+headName, func([]byte) []byte {
			return le.AppendUint32(slices.Concat(start, h.slots, records), checksum(slices.Concat(start, records)))
		})
		o := s.newOpener()
		if err := o.open(1<<64 - 1); err != nil {
			if !errors.Is(err, store.ErrUnusable) && !errors.Is(err, store.ErrMissing) && !errors.Is(err, errLater) {
				t.Fatal(err)
			}
			return
		}
		count := min(o.Info().Size/blockSize, 48)
		must(t, o.Inspect(0, blocks(count, 0), make([]geometry.Health, count)))
		o.put(0, 1, 1)
		must(t, o.checkpoint())
		o.rest()
		s.recovered().want(0, 1, 1)
	})
}

package s3store

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

const (
	headName = "head"
	// maxRaces bounds the attempts to change a head that others change too.
	maxRaces = 8
)

var errRaces = errors.New("another node keeps writing to the replica")

func readHead(ctx context.Context, from objectstore.Store, folder string) (head, string, error) {
	got, err := from.Get(ctx, folder+headName, objectstore.Range{})
	if errors.Is(err, objectstore.ErrNotFound) {
		return head{}, "", fmt.Errorf("%w: the bucket has no %s", store.ErrMissing, folder+headName)
	} else if err != nil {
		return head{}, "", err
	}
	h, err := decodeHead(got.Data)
	if err == nil && h.flags&flagDraft != 0 {
		err = store.ErrMissing
	}
	return h, got.ETag, err
}

// Describe looks at a replica's head, and disturbs no opener.
func Describe(ctx context.Context, from objectstore.Store, folder string) (store.Info, store.Memory, error) {
	h, _, err := readHead(ctx, from, folder)
	if err == nil && h.flags&flagUnusable != 0 {
		err = unusable("the checkpoint or the log is missing or damaged")
	}
	return h.Info, h.remembered(), err
}

// Ensure describes a replica. If it is missing or damaged, Ensure first makes
// a blank one, whose ID must be new. The objects of the old one stay until Remove.
func Ensure(ctx context.Context, in objectstore.Store, folder string, blank store.Info) (store.Info, error) {
	if !fits(blank.Size, blank.Region) {
		return store.Info{}, fmt.Errorf("a replica in a bucket cannot have %d bytes: its size is a multiple of 4 KiB, up to 1 TiB", blank.Size)
	}
	for range maxRaces {
		if info, err := ensure(ctx, in, folder, blank); !errors.Is(err, objectstore.ErrCondition) {
			return info, err
		}
	}
	return store.Info{}, errRaces
}

func ensure(ctx context.Context, in objectstore.Store, folder string, blank store.Info) (store.Info, error) {
	key := folder + headName
	old, err := in.Get(ctx, key, objectstore.Range{})
	switch h, bad := decodeHead(old.Data); {
	case errors.Is(err, objectstore.ErrNotFound):
		// If-None-Match holds again once the head has been deleted. A late attempt
		// must not then bring back a blank replica with an ID that a record names.
		old.ETag, err = objectstore.Swap(ctx, in, key, head{Info: blank, flags: flagDraft}.encode(), objectstore.Condition{Absent: true})
	case err != nil:
	case errors.Is(bad, errLater):
		err = bad
	case bad == nil && h.flags == 0:
		return h.Info, nil
	case h.flags&flagDraft == 0:
		_, err = in.Put(ctx, folder+"set-aside/"+blank.ID.String(), old.Data, objectstore.Condition{})
	}
	if err == nil {
		_, err = objectstore.Swap(ctx, in, key, head{Info: blank}.encode(), objectstore.Condition{ETag: old.ETag})
	}
	return blank, err
}

// errRemade ends a removal that a new replica has overtaken.
var errRemade = errors.New("the replica has been made again")

// Remove deletes all that is in a replica's folder. The head goes first, which
// fences any opener, and leaves no replica that has lost only some of its data.
// If another replica is made there meanwhile, it is left alone with all that remains.
func Remove(ctx context.Context, from objectstore.Store, folder string) error {
	r := removal{from: from, folder: folder}
	for range maxRaces {
		empty := true
		err := r.deleteHead(ctx)
		if err == nil {
			err = objectstore.Walk(ctx, from, folder, func(keys []string) error {
				empty = empty && len(keys) == 0
				return r.deletePage(ctx, keys)
			})
		}
		switch {
		case errors.Is(err, errRemade), err == nil && empty:
			return nil
		case err != nil && !errors.Is(err, objectstore.ErrCondition):
			return err
		}
	}
	return errRaces
}

// removal is tied to the replica that it finds first.
type removal struct {
	from   objectstore.Store
	folder string
	begun  bool
	id     store.ID
}

func (r *removal) deleteHead(ctx context.Context) error {
	old, err := r.from.Get(ctx, r.folder+headName, objectstore.Range{})
	if errors.Is(err, objectstore.ErrNotFound) {
		r.begun = true
		return nil
	} else if err != nil {
		return err
	}
	h, bad := decodeHead(old.Data)
	if !r.begun {
		r.begun, r.id = true, h.ID
	} else if errors.Is(bad, errLater) {
		return bad
	}
	if bad == nil && h.flags&flagDraft == 0 && h.ID != r.id {
		return errRemade
	}
	// The ETag keeps a late attempt from deleting a replica that is made afterwards.
	return r.from.Delete(ctx, r.folder+headName, old.ETag)
}

// deletePage rests on this: what was listed before a moment with no head belongs
// to no replica, and never will.
func (r *removal) deletePage(ctx context.Context, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	if err := r.deleteHead(ctx); err != nil {
		return err
	}
	deleting, ctx := errgroup.WithContext(ctx)
	deleting.SetLimit(maxParallel)
	for _, key := range keys {
		if key != r.folder+headName {
			deleting.Go(func() error { return r.from.Delete(ctx, key, "") })
		}
	}
	return deleting.Wait()
}

// Package orphan sees to the images that no placement accounts for: it reports each as an
// OrphanedImage, lets it bring its volume's record forward, and does what a person asks of it.
// It also keeps a description beside each replica, for when the cluster's records are lost.
// An agent runs a [Scanner] over its disks, and the controller tends a [Site] for each bucket.
package orphan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/volume"
)

// ErrUnfinished means that a request is still being carried out.
var ErrUnfinished = errors.New("the image is still being removed")

// Store reaches one backend's images.
type Store interface {
	// Examine returns images.ErrNotFound for a place that is empty.
	Examine(ctx context.Context, place folder.Place) (images.Image, error)
	// Dispose carries out a request, if allowed agrees at the last moment.
	Dispose(ctx context.Context, place folder.Place, request api.ImageRequest, allowed func() error) error
}

// Site is a backend, which the cluster may not have.
type Site struct {
	Backend string
	// Node and Path are a disk's, and Bucket is an S3 backend's.
	Node, Path string
	Bucket     *api.Bucket
	Store      Store
	// Live must not be a cache.
	Live   client.Reader
	Writer client.Client
}

// lists reports whether p, which may be nil, has a replica in a place.
func (s Site) lists(p *api.VolumePlacement, place folder.Place) bool {
	return p != nil && place.SetAside == "" &&
		slices.ContainsFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Backend == s.Backend && r.Node == s.Node })
}

// Accounts reports whether p, which may be nil, accounts for the image in a place.
func (s Site) Accounts(p *api.VolumePlacement, place folder.Place) bool {
	return s.lists(p, place) && !p.RecordMissing()
}

// Tend makes the OrphanedImage of a place agree with what is there, and answers its request.
// After an error it is to be called again.
func (s Site) Tend(ctx context.Context, place folder.Place) error {
	o := &api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: s.Name(place)}}
	if err := s.Live.Get(ctx, client.ObjectKeyFromObject(o), o); client.IgnoreNotFound(err) != nil {
		return err
	}
	image, err := s.Store.Examine(ctx, place)
	if errors.Is(err, images.ErrNotFound) {
		return s.withdraw(ctx, o)
	} else if err != nil {
		return err
	}
	p, err := s.inform(ctx, place, image.Memory)
	if err != nil {
		return err
	}
	if s.Accounts(p, place) {
		return s.withdraw(ctx, o)
	}
	before := o.DeepCopy()
	o.Status = s.statusOf(place, image)
	o.Status.Refusal = before.Status.Refusal
	if request := o.Spec.Request; request != nil {
		err := s.Store.Dispose(ctx, place, *request, func() error { return s.allow(ctx, place, image.Memory, *request) })
		if err == nil {
			return s.withdraw(ctx, o)
		} else if errors.Is(err, ErrUnfinished) {
			return err
		}
		o.Spec.Request, o.Status.Refusal = nil, fmt.Sprintf("%.1000v", err)
	}
	switch {
	case o.UID == "":
		return s.Writer.Create(ctx, o)
	case equality.Semantic.DeepEqual(before, o):
		return nil
	}
	return s.Writer.Update(ctx, o)
}

func (s Site) withdraw(ctx context.Context, o *api.OrphanedImage) error {
	if o.UID == "" {
		return nil
	}
	return client.IgnoreNotFound(s.Writer.Delete(ctx, o, client.Preconditions{UID: &o.UID}))
}

// inform returns the volume's placement, or nil, once that knows all that an image which
// it does not list does. After a restore of etcd such an image may have the newest data.
func (s Site) inform(ctx context.Context, place folder.Place, memory lineage.Replica) (*api.VolumePlacement, error) {
	p, err := record.Update(ctx, s.Live, s.Writer, place.Volume, func(p *api.VolumePlacement) error {
		// The controller speaks for an image on a node that may not write the placement.
		entitled := s.Node == "" || volume.Entitled(p, s.Node)
		if entitled && place.SetAside == "" && memory.ID != "" && p.DeletionTimestamp == nil && !s.lists(p, place) {
			forward.To(p, memory)
		}
		return nil
	})
	return p, record.IgnoreGone(err)
}

// allow goes by the placement as it is now.
func (s Site) allow(ctx context.Context, place folder.Place, memory lineage.Replica, request api.ImageRequest) error {
	if time.Now().After(request.Until.Time) {
		return errors.New("the request has lapsed; make it again, and if that recurs check the clocks")
	}
	if request.Action != api.ImageErase && (s.Bucket != nil || place.SetAside != "") {
		return errors.New("only a replica on a disk can be set aside")
	}
	p, err := s.inform(ctx, place, memory)
	switch {
	case err != nil || p == nil:
		return err
	case s.Accounts(p, place), s.lists(p, place) && request.Action == api.ImageErase:
		return fmt.Errorf("the VolumePlacement %s lists it", p.Name)
	case place.SetAside == "" && forward.StateOf(p).Has(memory.ID):
		return fmt.Errorf("it is in the in-sync set of %s", p.Name)
	case p.Status.InDoubt && p.DeletionTimestamp == nil && request.Action == api.ImageErase:
		return fmt.Errorf("%s has yet to hear from every member, so this may be the newest copy that is left", p.Name)
	case place.SetAside == "" && request.Action == api.ImageErase && Later(p, memory):
		return fmt.Errorf("it is later than the record of %s, so it may be the newest copy. `sluice recover` says what to do", p.Name)
	}
	return nil
}

// Forked reports whether an image holds another history than a placement that is not being deleted, so that it may have writes which the volume lacks.
func Forked(p *api.VolumePlacement, memory lineage.Replica) bool {
	return memory.ID != "" && p.DeletionTimestamp == nil && forward.To(p.DeepCopy(), memory) == forward.Forked
}

// Later reports whether an image remembers something that a placement, which is not being deleted, has yet to learn.
// Nothing else shows that: a node that is not entitled can neither bring the record forward nor put it in doubt.
func Later(p *api.VolumePlacement, memory lineage.Replica) bool {
	return memory.ID != "" && p.DeletionTimestamp == nil && forward.To(p.DeepCopy(), memory) == forward.Behind
}

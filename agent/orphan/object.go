package orphan

import (
	"crypto/sha256"
	"fmt"
	"path"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Name is that of the OrphanedImage for a place. It starts with the volume's.
func (s Site) Name(place folder.Place) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s/%s/%s", s.Node, s.Backend, place.Path()))
	name := fmt.Sprintf("%s-%x", place.Volume, sum[:4])
	if len(validation.IsDNS1123Subdomain(name)) > 0 {
		return fmt.Sprintf("image-%x", sum[:16])
	}
	return name
}

// PlaceOf is where an object says that its image is.
func PlaceOf(o *api.OrphanedImage) folder.Place {
	return folder.Place{Volume: o.Status.Volume, SetAside: o.Status.SetAside}
}

func (s Site) statusOf(place folder.Place, image images.Image) api.OrphanedImageStatus {
	m := image.Memory
	status := api.OrphanedImageStatus{
		Volume: place.Volume, Backend: s.Backend, Node: s.Node, BackendPath: s.Path, Bucket: s.Bucket,
		Path: path.Join(s.Path, place.Path()), SetAside: place.SetAside, Version: image.Version,
		Fault: strings.ToValidUTF8(image.Fault, "?"), Size: *resource.NewQuantity(m.Size, resource.BinarySI), StoredBytes: image.StoredBytes,
		Digest: image.Digest, Blank: image.Blank, FSType: api.FSType(image.Filesystem),
		Memory: api.ReplicaMemory{
			ID: m.ID, Epoch: int64(m.Epoch), Attach: m.Attach, WriteEpoch: int64(m.WriteEpoch), Used: m.Used,
			InSync:  convert(m.Members, func(m lineage.Member) api.Member { return api.Member(m) }),
			Joining: convert(m.Joining, func(m lineage.Member) api.Member { return api.Member(m) }),
			Lineage: convert(m.Lineage, func(c lineage.Change) api.SetChange {
				return api.SetChange{Epoch: int64(c.Epoch), Attach: c.Attach, Revision: int64(c.Revision)}
			}),
		},
	}
	if s.Bucket != nil {
		status.Path = path.Join(s.Bucket.Name, s.Bucket.Prefix, place.Path())
	}
	if d := Decode(image.Description); d != nil && d.Volume == place.Volume {
		status.Description, status.Described = d, new(metav1.NewMicroTime(image.Description.Written.Truncate(time.Microsecond)))
	}
	return status
}

// Memory is what an object says that its image remembers.
func Memory(o *api.OrphanedImage) lineage.Replica {
	m := o.Status.Memory
	state := forward.StateOf(&api.VolumePlacement{
		Spec:   api.VolumePlacementSpec{Size: o.Status.Size},
		Status: api.VolumePlacementStatus{Epoch: m.Epoch, Attach: m.Attach, WriteEpoch: m.WriteEpoch, InSync: m.InSync, Lineage: m.Lineage},
	})
	state.Used, state.Joining = m.Used, convert(m.Joining, func(m api.Member) lineage.Member { return lineage.Member(m) })
	return lineage.Replica{ID: m.ID, State: state}
}

func convert[From, To any](all []From, one func(From) To) (converted []To) {
	for _, each := range all {
		converted = append(converted, one(each))
	}
	return converted
}

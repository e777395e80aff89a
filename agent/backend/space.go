package backend

import (
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/space"
)

// weigh notes in the status how much room an open backend has.
func (r *Reconciler) weigh(b *api.StorageBackend, path string) error {
	own, err := r.claimOf(b)
	if err != nil {
		return err
	}
	now := api.Space{Unnamed: quantity(own.Unnamed)}
	var others space.Claim
	if b.Spec.Capacity == nil {
		now.SharedWith, others = r.neighbours(b)
		now.ReservedByOthers = quantity(others.Total())
	}
	// It comes after the files were measured, so that what is written meanwhile counts twice and not never.
	info, err := r.Store.OpenBackend(dataplane.Backend{Name: b.Name, Path: path, ID: b.Status.ID})
	if err != nil {
		return err
	}
	fs := space.Filesystem{Total: placement.Bytes(info.TotalBytes), Free: placement.Bytes(info.FreeBytes), KeepPercent: space.KeepOnOwnDisk}
	r.findNodeDevices.Do(func() { r.nodeDevices = r.host().devicesOf(append([]string{r.KubeletDir}, nodeFolders...)) })
	if stated := b.Spec.KeepFreePercent; stated != nil {
		fs.KeepPercent = int(*stated)
	} else if slices.Contains(r.nodeDevices, b.Status.Mount.Device) {
		fs.KeepPercent = r.KeepForNode
	}

	capacity, known := fs.Capacity(own, others), b.Status.Capacity
	if known == nil || fs.Notable(placement.Bytes(known.Value()), capacity) || !equality.Semantic.DeepEqual(b.Status.Space, &now) {
		b.Status.Capacity, b.Status.Space = new(quantity(capacity)), &now
	}
	meta.SetStatusCondition(&b.Status.Conditions, r.spaceAvailable(b, fs))
	return nil
}

func quantity(bytes placement.Bytes) resource.Quantity {
	if bytes == 0 {
		return resource.Quantity{}
	}
	return *resource.NewQuantity(int64(bytes), resource.BinarySI)
}

func (r *Reconciler) claimOf(b *api.StorageBackend) (claim space.Claim, err error) {
	usage, err := r.Store.BackendUsage(b.Name)
	if err != nil {
		return claim, err
	}
	for _, held := range b.Status.Reservations {
		claim.Book(placement.Footprint(placement.Bytes(held.Size.Value())), placement.Bytes(usage.Replicas[held.Volume].Taken))
		delete(usage.Replicas, held.Volume)
	}
	var caches int64
	for _, held := range b.Status.Caches {
		caches += held.Size.Value()
	}
	claim.Book(placement.Bytes(caches), placement.Bytes(usage.Lent))
	for _, unnamed := range usage.Replicas {
		claim.Hold(placement.Bytes(unnamed.Size), placement.Bytes(unnamed.Taken))
	}
	claim.SetAside(placement.Bytes(usage.SetAside))
	return claim, nil
}

// neighbours are the node's other backends on b's filesystem, and their claims together.
func (r *Reconciler) neighbours(b *api.StorageBackend) (names []string, all space.Claim) {
	for _, open := range r.Store.Backends() {
		other := r.Cached(open.Name)
		if other == nil || other.Name == b.Name || !meta.IsStatusConditionTrue(other.Status.Conditions, api.ConditionUsable) ||
			other.Status.Mount == nil || other.Status.Mount.Device != b.Status.Mount.Device {
			continue
		}
		// One that has just gone says so itself.
		if claim, err := r.claimOf(other); err == nil {
			names, all = append(names, other.Name), all.Plus(claim)
		}
	}
	return names, all
}

// spaceAvailable quotes no figure that moves, so that the status stays as it is.
func (r *Reconciler) spaceAvailable(b *api.StorageBackend, fs space.Filesystem) metav1.Condition {
	was := space.Ample
	if c := meta.FindStatusCondition(b.Status.Conditions, api.ConditionSpaceAvailable); c != nil {
		was = map[string]space.Level{api.ReasonLowOnSpace: space.Low, api.ReasonFull: space.Full}[c.Reason]
	}
	c := metav1.Condition{Type: api.ConditionSpaceAvailable, ObservedGeneration: b.Generation, Status: metav1.ConditionFalse}
	subject := fmt.Sprintf("The filesystem of %s on node %s", b.Spec.Disk.Path, r.Node)
	switch fs.Level(was) {
	case space.Full:
		c.Reason = api.ReasonFull
		c.Message = subject + " is full. Its replicas serve reads, and fail writes that need new space. Free some space, or set spec.drain to move them."
	case space.Low:
		c.Reason = api.ReasonLowOnSpace
		c.Message = fmt.Sprintf("%s is down to the %d%% that is kept free, so the backend takes nothing new. "+
			"Free some space, set spec.drain to move its replicas, or lower spec.keepFreePercent.", subject, fs.KeepPercent)
	default:
		c.Status, c.Reason = metav1.ConditionTrue, api.ReasonSpaceFree
		c.Message = fmt.Sprintf("%s has more than the %d%% that is kept free.", subject, fs.KeepPercent)
	}
	return c
}

package recovery

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// recoveredUID is the spec.placedFor of a recovered placement. It is no object's UID, so its images are not taken for new.
const recoveredUID = "recovered"

// rebuilt is the placement that a history and a description make. It lists no member that
// was not found, so that no blank one is made in its place before the status is written.
func (v *volume) rebuilt(h history) *api.VolumePlacement {
	spec, members := v.spec(), h.members()
	was := spec.Replicas
	spec.Replicas, spec.Erase, spec.PlacedFor = nil, false, recoveredUID
	if v.description == nil {
		v.infer(&spec, h)
	}
	blank := v.blank(h)
	if blank {
		// A restored placement is never formatted. adoptBlank fills this in.
		spec.PlacedFor = ""
	}
	for _, r := range h.replicas {
		location := api.ReplicaLocation{Backend: r.backend(), Node: r.Status.Node}
		if r.Status.Bucket != nil {
			location.S3 = &api.BucketReplica{Bucket: *r.Status.Bucket}
		}
		member := slices.Contains(members, api.Member{Backend: r.backend(), ID: r.ID})
		i := slices.IndexFunc(was, func(old api.ReplicaLocation) bool { return old.Backend == r.backend() })
		if i >= 0 {
			// The description may lag, so it gives nothing up by itself.
			location.Extra, location.Superseded = was[i].Extra, was[i].Superseded || was[i].Retiring
		}
		listed := slices.ContainsFunc(spec.Replicas, func(other api.ReplicaLocation) bool { return other.Backend == r.backend() })
		if !listed && (member || i >= 0 && !location.Superseded && r.atHand && !blank) {
			spec.Replicas = append(spec.Replicas, location)
		}
		if r.Status.Size.Cmp(spec.Size) > 0 {
			spec.Size = r.Status.Size
		}
	}
	spec.Recovery = v.renamed()
	if name := v.name(); spec.Snapshot != nil {
		spec.Snapshot = &api.Snapshot{Namespace: name.Namespace, Name: name.Name}
	} else if spec.Claim == nil || spec.Claim.Namespace != name.Namespace || spec.Claim.Name != name.Name {
		spec.Claim = &api.ClaimReference{Namespace: name.Namespace, Name: name.Name}
	}
	return &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: v.id}, Spec: spec}
}

// infer gives a volume with no description the form that its PersistentVolume or its first block shows, and the default contract.
func (v *volume) infer(spec *api.VolumePlacementSpec, h history) {
	first, _ := h.holder(filter(h.members(), func(m api.Member) bool { _, found := h.holder(m); return found })[0])
	spec.Size, spec.VolumeMode, spec.FSType = first.Status.Size, corev1.PersistentVolumeFilesystem, first.Status.FSType
	pv := v.volumes[v.id]
	if pv != nil {
		spec.VolumeMode, spec.ReadOnlyMany = ptr.Deref(pv.Spec.VolumeMode, spec.VolumeMode), slices.Contains(pv.Spec.AccessModes, corev1.ReadOnlyMany)
	}
	if spec.VolumeMode == corev1.PersistentVolumeBlock || pv == nil && spec.FSType == "" {
		spec.VolumeMode, spec.FSType = corev1.PersistentVolumeBlock, ""
	} else {
		spec.FSType = cmp.Or(spec.FSType, api.FSTypeExt4)
	}
}

// makePlacement makes a placement that is missing, and gives it its status.
func (r *run) makePlacement(ctx context.Context, v *volume, h history, p *api.VolumePlacement) error {
	if v.placement == nil {
		if err := r.Writer.Create(ctx, p.DeepCopy()); client.IgnoreAlreadyExists(err) != nil {
			return err
		}
	}
	return r.changeStatus(ctx, v.id, func(p *api.VolumePlacement) {
		if h.record(p); v.blank(h) {
			p.Status.Contents = cmp.Or(p.Status.Contents, api.ContentsBlank)
		} else {
			p.Status.Contents, p.Status.Fill = api.ContentsInUse, nil
		}
		if v.options().AcceptLoss {
			v.acceptLoss(p)
		}
	})
}

// acceptLoss ends p's doubt, so that not even the last restore of etcd raises it again.
func (s *survey) acceptLoss(p *api.VolumePlacement) {
	p.Status.InDoubt, p.Status.Joining, p.Status.Restores = false, nil, s.restores
}

// blank reports whether a volume with no placement may still be formatted: its last record
// and every member say that it was never used.
func (v *volume) blank(h history) bool {
	d := v.description
	return v.placement == nil && d != nil && d.Contents == api.ContentsBlank && d.Spec.Source == nil && h.neverUsed()
}

// adoptBlank is the last step for a volume that was never used. It then counts as new.
func (r *run) adoptBlank(ctx context.Context, before *api.VolumePlacement) error {
	p := before.DeepCopy()
	p.Spec.PlacedFor = p.UID
	return r.Writer.Patch(ctx, p, client.MergeFrom(before))
}

func (r *run) changeStatus(ctx context.Context, id string, change func(*api.VolumePlacement)) error {
	_, err := record.Update(ctx, r, r.Writer, id, func(p *api.VolumePlacement) error { change(p); return nil })
	return err
}

// keepLosers has the replicas that lost set aside, and reports whether that is done. One in a bucket, or away, stays where it is.
func (r *run) keepLosers(ctx context.Context, v *volume, h history) (done bool, err error) {
	done = true
	for _, loser := range h.losers {
		if !loser.atHand || loser.Status.Bucket != nil {
			continue
		}
		done = false
		if err := r.request(ctx, loser.OrphanedImage, api.ImageSetAside); err != nil {
			return false, err
		}
		r.tell(v.id, fmt.Sprintf("its replica on %s may hold other writes, and is kept under set-aside", loser.backend()))
	}
	return done, nil
}

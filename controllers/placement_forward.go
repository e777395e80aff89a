package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// followRecord brings p's spec up to a status that its replicas have brought forward, and reports
// whether that took a change. Nothing is admitted: the data is there, and the ledger enters it as it is.
func (r *placementReconciler) followRecord(ctx context.Context, p *api.VolumePlacement) (changed bool, err error) {
	if kube.Deleting(p) {
		return false, nil
	}
	if stored := p.Status.StoredSize; stored != nil && stored.Cmp(p.Spec.Size) > 0 {
		p.Spec.Size, changed = *stored, true
	}
	for _, backend := range toAsk(p) {
		if hasReplica(p, backend) || len(p.Spec.Replicas) >= mostLocations {
			continue
		}
		b, err := kube.Find[api.StorageBackend](ctx, r, kube.Named(backend))
		if err != nil {
			return false, err
		}
		if b != nil {
			member := slices.ContainsFunc(p.Status.InSync, func(m api.Member) bool { return m.Backend == backend })
			replica := api.ReplicaLocation{Backend: b.Name, Node: b.Spec.Disk.Node, Retiring: !member}
			describe(&replica, b, p.Spec.Contract)
			p.Spec.Replicas, changed = append(p.Spec.Replicas, replica), true
		}
	}
	return changed, nil
}

// toAsk names the backends of p's members, and of the replicas that may have become members.
func toAsk(p *api.VolumePlacement) (backends []string) {
	for _, member := range p.Status.InSync {
		backends = append(backends, member.Backend)
	}
	return append(backends, joiners(p)...)
}

func joiners(p *api.VolumePlacement) []string {
	if !p.Status.InDoubt || kube.Deleting(p) {
		return nil
	}
	return p.Status.Joining
}

// lacksMember reports whether p's spec is without a backend that may have a member.
func lacksMember(p *api.VolumePlacement) bool {
	return slices.ContainsFunc(toAsk(p), func(backend string) bool { return !hasReplica(p, backend) })
}

// noteRestores spares a volume the doubt of a restore that came before it was made.
func (r *placementReconciler) noteRestores(ctx context.Context, p *api.VolumePlacement) error {
	if p.Status.Joining = joiners(p); p.Status.Epoch != 0 || p.Restored() {
		return nil
	}
	shared, err := kube.Find[coordinationv1.Lease](ctx, r, client.ObjectKey{Namespace: r.namespace, Name: api.RestoresLeaseName})
	if shared != nil && shared.Spec.AcquireTime != nil && p.CreationTimestamp.After(shared.Spec.AcquireTime.Time) {
		p.Status.Restores = ptr.Deref(shared.Spec.LeaseTransitions, 0)
	}
	return err
}

// awaitedMembers says which members a record in doubt waits for, and why, or is empty.
func awaitedMembers(p *api.VolumePlacement, replicas []replica) string {
	if !p.Status.InDoubt {
		return ""
	}
	var awaited []string
	for _, member := range p.Status.InSync {
		i := slices.IndexFunc(replicas, func(each replica) bool { return each.Backend == member.Backend })
		switch image := imageOf(p, member.Backend); {
		case i < 0:
			awaited = append(awaited, member.Backend+" is no StorageBackend of this cluster")
		case !replicas[i].inSync():
			awaited = append(awaited, member.Backend+" "+replicas[i].why)
		case image != nil && image.ID != "" && image.ID != member.ID:
			awaited = append(awaited, member.Backend+" has another image than the one that was in sync")
		}
	}
	for _, backend := range joiners(p) {
		if i := slices.IndexFunc(replicas, func(each replica) bool { return each.Backend == backend }); i < 0 || replicas[i].backend == nil || readiness(replicas[i].backend) != api.ReasonAvailable {
			awaited = append(awaited, backend+" was catching up and is not Ready")
		}
	}
	if len(awaited) == 0 {
		return ""
	}
	return fmt.Sprintf("the volume's record has gone back in time, and a replica that may have the newest data cannot be asked: %s. "+
		"Bring it back. If it is gone for good, run: sluice recover --accept-loss %s", strings.Join(awaited, ", "), p.Name)
}

// historyConditions is empty for a volume that has never had a fork.
func historyConditions(p *api.VolumePlacement) []metav1.Condition {
	var forks []string
	for _, image := range p.Status.Images {
		if image.Fork != "" {
			forks = append(forks, fmt.Sprintf("%s on backend %s", image.Fork, image.Backend))
		}
	}
	switch {
	case len(forks) > 0:
		return []metav1.Condition{kube.Condition(api.ConditionHistoryIntact, false, api.ReasonForked,
			"the volume went on from an older state after its record was restored. Writes that it lacks are kept in "+strings.Join(forks, ", ")+
				". sluice recover lists that image, sluice export reads one on a disk, and this ends when it is erased.")}
	case meta.FindStatusCondition(p.Status.Conditions, api.ConditionHistoryIntact) != nil:
		return []metav1.Condition{kube.Condition(api.ConditionHistoryIntact, true, api.ReasonIntact, "none of the volume's backends keeps another history of it")}
	}
	return nil
}

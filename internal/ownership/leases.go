package ownership

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// writeTimeout bounds a write, so that one that is lost does not hold up the next.
const writeTimeout = 5 * time.Second

// leaseName is valid whatever the replica is called.
func leaseName(replica string) string {
	sum := sha256.Sum256([]byte(replica))
	return fmt.Sprintf("controller-%x", sum[:8])
}

// renew shows that this replica is alive, and how slow it is.
func (m *Member) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	lease := &coordinationv1.Lease{
		ObjectMeta: metav1.ObjectMeta{Name: leaseName(m.name), Labels: Labels()},
		Spec: coordinationv1.LeaseSpec{
			HolderIdentity:       &m.name,
			RenewTime:            new(metav1.NowMicro()),
			LeaseDurationSeconds: new(int32(math.Ceil(((loneBeats + deadAfter) * m.beat).Seconds()))),
		},
	}
	report, err := json.Marshal(m.meter.last())
	if err != nil {
		return err
	}
	lease.Annotations = map[string]string{ReportAnnotation: string(report)}
	patch, err := json.Marshal(lease)
	if err != nil {
		return err
	}
	if _, err = m.leases.Patch(ctx, lease.Name, types.MergePatchType, patch, metav1.PatchOptions{}); apierrors.IsNotFound(err) {
		_, err = m.leases.Create(ctx, lease, metav1.CreateOptions{})
	}
	return client.IgnoreAlreadyExists(err)
}

// govern takes the lead if it is vacant, and does the leader's part. It writes
// nothing while the replicas and their loads stay as they are.
func (m *Member) govern(ctx context.Context, v view, step bool) error {
	if !v.leads && (!v.vacant || !v.enrolled) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if step {
		v.table = v.stored.Next(v.reports)
	}
	if !v.leads || !v.table.Equal(v.stored) {
		return unlessRace(m.store(ctx, v))
	}
	var errs error
	for _, lease := range v.silent {
		errs = errors.Join(errs, unlessRace(m.leases.Delete(ctx, lease.Name, *metav1.NewRVDeletionPrecondition(lease.ResourceVersion))))
	}
	return errs
}

// store names this replica as the leader, beside the table, by compare-and-swap.
func (m *Member) store(ctx context.Context, v view) error {
	lease := v.leader.DeepCopy()
	if lease == nil {
		// One that has lost its labels is not watched, but is still in the way.
		found, err := m.leases.Get(ctx, LeaderLease, metav1.GetOptions{})
		switch {
		case apierrors.IsNotFound(err):
			lease = &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Name: LeaderLease}}
		case err != nil, labels.SelectorFromSet(Labels()).Matches(labels.Set(found.Labels)):
			return err
		default:
			lease = found
		}
	}
	table, err := json.Marshal(v.table)
	if err != nil {
		return err
	}
	lease.Labels = labels.Merge(lease.Labels, Labels())
	metav1.SetMetaDataAnnotation(&lease.ObjectMeta, TableAnnotation, string(table))
	if !v.leads {
		lease.Spec = coordinationv1.LeaseSpec{
			HolderIdentity:   &m.name,
			AcquireTime:      new(metav1.NowMicro()),
			LeaseTransitions: new(ptr.Deref(lease.Spec.LeaseTransitions, -1) + 1),
		}
	}
	if lease.ResourceVersion == "" {
		_, err = m.leases.Create(ctx, lease, metav1.CreateOptions{})
	} else {
		_, err = m.leases.Update(ctx, lease, metav1.UpdateOptions{})
	}
	return err
}

// leave spares the others the wait for this replica's Lease to expire.
func (m *Member) leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	err := m.leases.Delete(ctx, leaseName(m.name), metav1.DeleteOptions{})
	if client.IgnoreNotFound(err) == nil {
		var lease *coordinationv1.Lease
		if lease, err = m.leases.Get(ctx, LeaderLease, metav1.GetOptions{}); err == nil && holder(lease) == m.name {
			lease.Spec.HolderIdentity = nil
			_, err = m.leases.Update(ctx, lease, metav1.UpdateOptions{})
		}
	}
	if unlessRace(err) != nil {
		m.log.Error(err, "Cannot hand over; the other replicas will find this one silent")
	}
}

// unlessRace passes over a write that another has come before. The watch brings its outcome.
func unlessRace(err error) error {
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) {
		return nil
	}
	return client.IgnoreNotFound(err)
}

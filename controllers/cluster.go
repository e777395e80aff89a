package controllers

import (
	"context"
	"errors"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/ledger"
	"github.com/sluice-storage/sluice/internal/liveness"
	"github.com/sluice-storage/sluice/internal/ownership"
)

// finalizer holds an object until what stands behind it is gone.
const finalizer = "storage.sluice.dev/protection"

// cluster is a reconciler's access to the API server.
type cluster struct {
	// Client reads from the cache. That is enough for a decision about the very
	// object that is then written by compare-and-swap.
	client.Client
	// live is for evidence in other objects, and above all for their absence.
	live   client.Reader
	events events.EventRecorder
	// member says which work is this replica's.
	member *ownership.Member
	agents *liveness.Monitor
}

// find returns nil, and no error, if there is no such object.
func find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, from client.Reader, key client.ObjectKey) (P, error) {
	object := P(new(T))
	if err := from.Get(ctx, key, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

func named(name string) client.ObjectKey { return client.ObjectKey{Name: name} }

// nodeMetadata stands for a Node. Only its labels are wanted, and the rest is large.
func nodeMetadata() *metav1.PartialObjectMetadata {
	return &metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Node"}}
}

func nodeExists(ctx context.Context, from client.Reader, name string) (bool, error) {
	err := from.Get(ctx, named(name), nodeMetadata())
	return err == nil, client.IgnoreNotFound(err)
}

func componentLabels(component string) map[string]string {
	return map[string]string{"app.kubernetes.io/component": component}
}

func deleting(object client.Object) bool { return !object.GetDeletionTimestamp().IsZero() }

// deleteUnchanged deletes an object only if it is still as it was read.
func deleteUnchanged(ctx context.Context, c client.Writer, object client.Object) error {
	return client.IgnoreNotFound(c.Delete(ctx, object,
		client.Preconditions{UID: new(object.GetUID()), ResourceVersion: new(object.GetResourceVersion())}))
}

// patchMetadata writes by compare-and-swap what edit changes, if it reports a
// change. Unlike an update, it leaves the spec spelled as its author wrote it.
func (c cluster) patchMetadata(ctx context.Context, object client.Object, edit func(client.Object, string) bool, value string) error {
	before := object.DeepCopyObject().(client.Object)
	if !edit(object, value) {
		return nil
	}
	return c.Patch(ctx, object, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// outcome ends a reconcile. To lose a race is no fault: it is tried again once
// the cache has had a moment to catch up.
func outcome(again time.Duration, err error) (reconcile.Result, error) {
	switch {
	case err == nil:
		return reconcile.Result{RequeueAfter: again}, nil
	case apierrors.IsConflict(err), apierrors.IsAlreadyExists(err), apierrors.IsNotFound(err), errors.Is(err, ledger.ErrStale):
		return reconcile.Result{RequeueAfter: 200 * time.Millisecond}, nil
	}
	return reconcile.Result{}, err
}

// sooner is the shorter of two pauses, of which zero means never.
func sooner(a, b time.Duration) time.Duration {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

func ownSecret(namespace, name string, kind corev1.SecretType) *corev1.Secret {
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name, Labels: map[string]string{"app.kubernetes.io/name": "sluice"}},
		Type:       kind,
	}
}

func condition(kind string, holds bool, reason, message string) metav1.Condition {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: message}
}

func setConditions(conditions *[]metav1.Condition, generation int64, all ...metav1.Condition) {
	for _, c := range all {
		c.ObservedGeneration = generation
		meta.SetStatusCondition(conditions, c)
	}
}

// announce leaves an event for each condition that has a new status or reason.
// It passes over the steps that every object goes through on its way in or out,
// and over what the agents announce.
func (c cluster) announce(object client.Object, before, after []metav1.Condition) {
	told := map[string]bool{}
	for _, now := range after {
		was := meta.FindStatusCondition(before, now.Type)
		if was != nil && was.Status == now.Status && was.Reason == now.Reason || told[now.Reason] {
			continue
		}
		told[now.Reason] = true
		switch now.Reason {
		case api.ReasonPending, api.ReasonNotAdmitted, api.ReasonCreating, api.ReasonFilling, api.ReasonDeleting,
			api.ReasonApplied, api.ReasonPathUsable, api.ReasonBucketUsable, api.ReasonConfirmed:
			continue
		}
		if now.Type == api.ConditionDataIntact || now.Type == api.ConditionContractMet || was == nil && now.Reason == api.ReasonCovered {
			continue
		}
		kind := corev1.EventTypeNormal
		if (now.Status == metav1.ConditionTrue) == (now.Type == api.ConditionDeletionBlocked) {
			kind = corev1.EventTypeWarning
		}
		c.event(object, kind, now.Reason, "Set"+now.Type, now.Message)
	}
}

func (c cluster) event(object client.Object, kind, reason, action, note string) {
	// The API server drops an event whose note is longer.
	const longest = 1024
	if len(note) > longest {
		note = strings.ToValidUTF8(note[:longest-3], "") + "..."
	}
	c.events.Eventf(object, nil, kind, reason, action, "%s", note)
}

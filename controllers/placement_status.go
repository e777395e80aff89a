package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/liveness"
)

// report writes the controller's part of p's status, and returns how soon to look again.
func (r *placementReconciler) report(ctx context.Context, p *api.VolumePlacement, v verdict) (time.Duration, error) {
	before := p.Status.DeepCopy()
	formSet(p)
	if err := r.noteRestores(ctx, p); err != nil {
		return 0, err
	}
	noteCopies(p, v)
	replicas, err := r.observe(ctx, p)
	if err != nil {
		return 0, err
	}
	r.noteOutages(p, replicas)
	r.noteSilences(p)
	noteDisks(p, replicas)
	accountStorage(p, time.Now())
	// Otherwise a later replica on the same backend would inherit the entry.
	p.Status.Unreachable = slices.DeleteFunc(p.Status.Unreachable, func(u api.Unreachable) bool { return !hasReplica(p, u.Backend) })
	kube.SetConditions(&p.Status.Conditions, p.Generation, conditionsOf(p, replicas, v)...)
	kube.SetConditions(&p.Status.Conditions, p.Generation, historyConditions(p)...)
	if v.growth != nil {
		kube.SetConditions(&p.Status.Conditions, p.Generation, *v.growth)
	}
	kube.SetConditions(&p.Status.Conditions, p.Generation, contractConditions(p, v.change)...)

	if !equality.Semantic.DeepEqual(before, &p.Status) {
		if err := r.Status().Update(ctx, p); err != nil {
			return 0, err
		}
	}
	soonest := v.again
	if needsCaretaker(replicas) || lacksMember(p) {
		soonest = kube.Sooner(soonest, 2*liveness.AbsentAfter)
	}
	if len(p.Status.Requests) > 0 {
		soonest = kube.Sooner(soonest, r.agents.GoneAfter()/4)
	}
	for _, outage := range p.Status.Outages {
		// An outage that is overdue already is looked at again now and then, in
		// case it fell due while this reconcile ran.
		left := time.Until(outage.Since.Add(r.patience(p, replicas, outage.Backend)))
		if left <= 0 {
			left = max(-left, time.Second)
		}
		soonest = kube.Sooner(soonest, left)
	}
	return soonest, nil
}

// formSet makes the first in-sync set, once every replica has its empty image.
// No engine has run yet, so they are equal. It is the only change to the set
// that is not an engine's.
func formSet(p *api.VolumePlacement) {
	if p.Restored() {
		// What was saved may be from before the volume's first use, or before it was whole.
		source := p.Spec.Source
		if filling(p) || p.Status.Contents == "" && source != nil && (source.Cut == nil || len(source.Replicas) > 0) {
			p.Status.Contents = api.ContentsFilling
		} else {
			p.Status.Contents = api.ContentsInUse
		}
		return
	}
	// After a restore of etcd the set may have come from replicas, which would have said if they were in use.
	unused := len(p.Status.Lineage) > 0 && p.Status.Contents == ""
	if p.Status.Epoch == 0 && len(p.Status.InSync) == 0 && !kube.Deleting(p) {
		p.Status.InSync = firstSet(p)
		unused = len(p.Status.InSync) > 0
	}
	if unused {
		p.Status.Contents = api.ContentsBlank
		if p.Spec.Source != nil {
			p.Status.Contents = api.ContentsFilling
		}
	}
}

func firstSet(p *api.VolumePlacement) (members []api.Member) {
	for _, replica := range p.Spec.Replicas {
		if replica.Retiring || replica.Superseded {
			continue
		}
		image := imageOf(p, replica.Backend)
		if image == nil || image.ID == "" || image.Fault != "" {
			return nil
		}
		members = append(members, api.Member{Backend: replica.Backend, ID: image.ID})
	}
	return members
}

func (r *placementReconciler) noteOutages(p *api.VolumePlacement, replicas []replica) {
	var outages []api.Outage
	for _, each := range replicas {
		outage := outageOf(p, each.Backend)
		// A copy to a full disk fails anew after each start, so a start does not end its outage.
		restarted := outage != nil && isCopy(p, each.Backend) && !each.inSync() && time.Since(outage.Since.Time) < 2*r.moves.GiveUpAfter
		if !each.down() && !restarted || each.leaving() || kube.Deleting(p) {
			continue
		}
		if outage == nil {
			outage = &api.Outage{Backend: each.Backend, Since: metav1.Now()}
		}
		outages = append(outages, *outage)
	}
	p.Status.Outages = outages
}

func conditionsOf(p *api.VolumePlacement, replicas []replica, v verdict) []metav1.Condition {
	refusal := v.replicas
	neither := func(reason, message string) []metav1.Condition {
		return []metav1.Condition{
			kube.Condition(api.ConditionReady, false, reason, message),
			kube.Condition(api.ConditionReplicated, false, reason, message),
		}
	}
	var backends, troubles []string
	// Of the replicas in sync, the kept ones are not retiring, and the staying ones not superseded either.
	serving, kept, staying := 0, 0, 0
	for _, each := range replicas {
		if each.state == api.ReplicaInSync {
			serving++
			if !each.Retiring {
				kept++
			}
		}
		if each.leaving() && !kube.Deleting(p) {
			continue
		}
		backends = append(backends, each.Backend)
		if each.state == api.ReplicaInSync {
			staying++
		} else {
			troubles = append(troubles, each.Backend+" "+each.why)
		}
	}
	switch {
	case kube.Deleting(p) && !p.Spec.Erase:
		return neither(api.ReasonDeleting, "the VolumePlacement has been deleted, and cannot be attached. "+
			"Its data is kept while a "+keptBy(p)+" names it: delete that to erase the data.")
	case kube.Deleting(p) && len(p.Spec.Cuts) > 0:
		return neither(api.ReasonDeleting, "its images are kept until the copy "+p.Spec.Cuts[0].For+" is whole")
	case kube.Deleting(p):
		return neither(api.ReasonDeleting, "waiting for the images on "+strings.Join(backends, ", ")+
			" to be removed. If one is on a node that is gone for good, delete the Node. "+
			"If it is in such a bucket, delete the backend and remove its finalizer.")
	case p.RecordMissing():
		return neither(api.ReasonRecordMissing, "this VolumePlacement was restored without its status, which says who has the data. "+
			"It comes back by itself once a replica that remembers is at hand. If none does, run: sluice recover "+p.Name)
	case len(replicas) == 0 && refusal != nil:
		return append([]metav1.Condition{*refusal}, neither(api.ReasonNotAdmitted, "the volume has not been admitted")...)
	}

	admitted := kube.Condition(api.ConditionAdmitted, true, api.ReasonReserved, "reserved on "+strings.Join(backends, ", "))
	trouble := strings.Join(troubles, ", ")
	if refusal != nil {
		trouble += ". No replacement: " + refusal.Message
	}
	if len(p.Status.InSync) == 0 {
		return append([]metav1.Condition{admitted}, neither(api.ReasonCreating, "the replicas are being made: "+trouble)...)
	}
	if lost(p) {
		return append([]metav1.Condition{admitted}, neither(api.ReasonSourceLost, fmt.Sprintf("the copy cannot be finished: %.1000s", p.Status.Fill.Obstacle))...)
	}

	ready := kube.Condition(api.ConditionReady, true, api.ReasonAvailable, "the volume can be used")
	switch gone, awaited, hang := dataLost(p), awaitedMembers(p, replicas), hangOf(p, api.ConditionReady); {
	case awaited != "":
		ready = kube.Condition(api.ConditionReady, false, api.ReasonInDoubt, awaited)
	case gone != nil:
		ready = kube.Condition(api.ConditionReady, false, gone.Reason, gone.Message)
	case serving == 0:
		ready = kube.Condition(api.ConditionReady, false, api.ReasonUnavailable, "I/O waits, as no in-sync replica is at hand: "+trouble)
	case filling(p):
		ready = kube.Condition(api.ConditionReady, false, api.ReasonFilling, progressOf(p, v))
	case hang != nil:
		ready = *hang
	case p.Spec.Snapshot != nil:
		ready.Message = "the snapshot can be restored"
	}
	wanted := copiesOf(p)
	tally := fmt.Sprintf("%d of %d replicas in sync", kept, wanted)
	if kept > wanted {
		tally = fmt.Sprintf("%d replicas in sync, where the contract needs %d", kept, wanted)
	}
	replicated := kube.Condition(api.ConditionReplicated, true, api.ReasonInSync, tally)
	switch {
	case kept < wanted:
		replicated = kube.Condition(api.ConditionReplicated, false, api.ReasonDegraded, tally+": "+trouble)
	case refusal != nil:
		replicated = kube.Condition(api.ConditionReplicated, false, refusal.Reason, tally+", but their backends' figures no longer keep the contract: "+refusal.Message)
	case staying < wanted:
		replicated = kube.Condition(api.ConditionReplicated, true, api.ReasonMoving, tally+", and the volume is moving: "+trouble)
	}
	return []metav1.Condition{admitted, ready, replicated}
}

// dataLost is the condition that says that all of p's data is gone, or nil.
func dataLost(p *api.VolumePlacement) *metav1.Condition {
	if intact := meta.FindStatusCondition(p.Status.Conditions, api.ConditionDataIntact); intact != nil && intact.Reason == api.ReasonDataLost {
		return intact
	}
	return nil
}

func contractConditions(p *api.VolumePlacement, refusal *metav1.Condition) []metav1.Condition {
	if len(p.Spec.Replicas) == 0 || kube.Deleting(p) || p.Spec.Snapshot != nil {
		return nil
	}
	applied := kube.Condition(api.ConditionContractApplied, true, api.ReasonApplied, "the contract that was asked for is in force")
	if refusal != nil {
		applied = kube.Condition(api.ConditionContractApplied, false, refusal.Reason, "the old contract stays in force: "+refusal.Message)
	}
	switch met := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet); {
	case len(p.Status.SilentNodes) > 0:
		return []metav1.Condition{applied, *hangOf(p, api.ConditionContractMet)}
	case writerOf(p) == "":
		return []metav1.Condition{applied, contractMet(p)}
	case met != nil && met.Reason == api.ReasonAgentAbsent:
		return []metav1.Condition{applied, pending(api.ConditionContractMet, "the agent on "+writerOf(p)+" has yet to report")}
	}
	return []metav1.Condition{applied}
}

func pending(kind, message string) metav1.Condition {
	return metav1.Condition{Type: kind, Status: metav1.ConditionUnknown, Reason: api.ReasonPending, Message: message}
}

package csi

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

const (
	// answerTimeout bounds a wait in which nothing happens, so that the caller hears
	// what it is waiting for before its own deadline passes.
	answerTimeout = 25 * time.Second
	// replyTime is left before that deadline.
	replyTime = 5 * time.Second
	// mostLongWaits leaves most of the provisioner's 100 workers to other volumes.
	mostLongWaits = 32
)

// awaitAnswer shows a volume's placement, or nil if it has none, to step until
// that is done or fails. A step that loses a race is run again.
//
// The provisioner reports any error as a failure, so the wait goes on while a copy makes progress.
func (s *controllerService) awaitAnswer(ctx context.Context, id string, step func(*api.VolumePlacement) (done bool, err error)) error {
	giveUp := time.Now().Add(answerTimeout)
	var copied int64
	var long bool
	defer func() {
		if long {
			s.longWaits.Release(1)
		}
	}()
	for pause := 20 * time.Millisecond; ; pause = min(pause*3/2, 500*time.Millisecond) {
		p, err := s.placement(ctx, id)
		if err != nil {
			return err
		}
		if done, err := step(p); !apierrors.IsConflict(err) && (done || err != nil) {
			return err
		}
		if p == nil {
			p = &api.VolumePlacement{ObjectMeta: metav1.ObjectMeta{Name: id}}
		}
		if progress := p.Status.Fill; progress != nil && progress.Offset > copied {
			if long = long || s.longWaits.TryAcquire(1); long {
				copied, giveUp = progress.Offset, time.Now().Add(answerTimeout)
			}
		}
		if deadline, has := ctx.Deadline(); time.Now().After(giveUp) || long && has && time.Until(deadline) < replyTime {
			return stillWaiting(p)
		}
		select {
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		case <-time.After(pause):
		}
	}
}

// stillWaiting has a code that leaves the outcome open, so the caller asks again.
func stillWaiting(p *api.VolumePlacement) error {
	why := "the controller has yet to answer"
	ready := meta.FindStatusCondition(p.Status.Conditions, api.ConditionReady)
	resized := meta.FindStatusCondition(p.Status.Conditions, api.ConditionResized)
	switch {
	case !p.DeletionTimestamp.IsZero():
		why = "an earlier one of that name is being removed"
	case ready != nil && ready.Reason == api.ReasonFilling:
		return status.Errorf(codes.DeadlineExceeded, "the copy into %s is not finished, and goes on by itself: %s", p.Name, ready.Message)
	case ready != nil && ready.Reason == api.ReasonCreating:
		why = ready.Message
	case p.Spec.RequestedSize != nil && resized != nil && resized.Status == metav1.ConditionUnknown:
		why = resized.Message
	}
	return status.Errorf(codes.DeadlineExceeded, "still waiting for %s: %s", p.Name, why)
}

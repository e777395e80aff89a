package controllers

import (
	"context"
	"errors"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// lookForRestore is the pause between looks at the agents' count.
const lookForRestore = 10 * time.Second

var errRestored = errors.New("etcd has been restored, so the controller must read everything anew")

// endAtRestore fails once the agents have found that etcd went back in time. A watch
// that outlasts that keeps what is no more, and may pass over later changes.
func endAtRestore(ctx context.Context, live client.Reader, namespace string, pause time.Duration) error {
	var first *int32
	err := wait.PollUntilContextCancel(ctx, pause, true, func(ctx context.Context) (bool, error) {
		var shared coordinationv1.Lease
		if err := live.Get(ctx, client.ObjectKey{Namespace: namespace, Name: api.RestoresLeaseName}, &shared); client.IgnoreNotFound(err) != nil {
			return false, nil
		}
		count := ptr.Deref(shared.Spec.LeaseTransitions, 0)
		if first == nil {
			first = &count
		}
		return count > *first, nil
	})
	if err != nil {
		return nil // only the end of ctx stops the wait
	}
	return errRestored
}

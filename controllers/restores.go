package controllers

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/kube"
)

// lookForRestore is the pause between looks at the agents' count.
const lookForRestore = 10 * time.Second

var errRestored = errors.New("etcd has been restored, so the controller must read everything anew")

// endAtRestore fails once the agents have found that etcd went back in time. A watch
// that outlasts that keeps what is no more, and may pass over later changes.
func endAtRestore(ctx context.Context, live client.Reader, namespace string, pause time.Duration) error {
	var first *int32
	err := wait.PollUntilContextCancel(ctx, pause, true, func(ctx context.Context) (bool, error) {
		count, _, err := kube.Restores(ctx, live, namespace)
		if err != nil {
			return false, nil
		}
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

package workflow

import (
	"errors"
	"testing"

	authorizationv1 "k8s.io/api/authorization/v1"
	batchv1 "k8s.io/api/batch/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

const notOn = "workflows are not turned on in namespace team-"

func TestTheControllerChangesJobsAndPodsOnlyWhereWorkflowsAreOn(t *testing.T) {
	r := newRig(t, "1Gi")
	for resource, group := range map[string]string{"jobs": batchv1.GroupName, "pods": ""} {
		for _, verb := range []string{"create", "update", "patch", "delete", "deletecollection"} {
			review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
				User: "sluice-controller", ResourceAttributes: &authorizationv1.ResourceAttributes{Namespace: "default", Verb: verb, Group: group, Resource: resource},
			}}
			if must(t, server.Create(t.Context(), review)); review.Status.Allowed {
				t.Errorf("it may %s %s: %s", verb, resource, review.Status.Reason)
			}
		}
	}
	r.turnOff()
	r.start(nil)
	must(t, r.create("Workflow", "search", search(1)))
	r.awaitState("search", api.ReasonWaiting, notOn)
	r.awaitLeft(0)
	r.turnOn()
	r.awaitState("search", api.ReasonSucceeded, "")
}

func TestAWorkflowThatIsTurnedOffLosesNothing(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("sort"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(1)))
	held := r.awaitHeld(1)[0]
	r.turnOff()
	r.awaitState("search", api.ReasonWaiting, notOn)
	r.end(t.Context(), &held, 0)

	// The Job that has ended brings a pass, which comes before this one's.
	must(t, r.create("Workflow", "later", "{jobs: [{name: only, template: POD}]}"))
	r.awaitState("later", api.ReasonWaiting, notOn)
	r.turnOn()
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0)
	r.expectRuns(1, nil)
}

func TestAWorkflowThatIsTurnedOffCanBeDeleted(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("align"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(1)))
	r.awaitHeld(1)
	r.turnOff()
	w := r.awaitState("search", api.ReasonWaiting, notOn)
	must(t, server.Delete(t.Context(), w))
	await(t, "the Workflow to go", func() error {
		if err := server.Get(t.Context(), client.ObjectKeyFromObject(w), w); err != nil {
			return client.IgnoreNotFound(err)
		}
		return errors.New("it is there")
	})
	// The Job and its pod are the garbage collector's.
	r.awaitLeft(2)
}

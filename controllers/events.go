package controllers

import (
	"context"
	"errors"

	eventsv1 "k8s.io/api/events/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/manager"
)

// newRecorder returns one that records for as long as the manager runs.
func newRecorder(mgr manager.Manager, clientset kubernetes.Interface) (events.EventRecorder, error) {
	broadcaster := events.NewBroadcaster(privateSink{&events.EventSinkImpl{Interface: clientset.EventsV1()}})
	// It starts before the manager does, since an event that has no sink yet is dropped.
	life, end := context.WithCancel(context.Background())
	stop := func(ctx context.Context) error {
		<-ctx.Done()
		end()
		broadcaster.Shutdown()
		return nil
	}
	err := errors.Join(broadcaster.StartRecordingToSinkWithContext(life), mgr.Add(manager.RunnableFunc(stop)))
	return broadcaster.NewRecorder(mgr.GetScheme(), "sluice-controller"), err
}

// privateSink puts the events of nodes, backends and all else that has no namespace in kube-system. They name
// any tenant's claims, and would otherwise go to the namespace default. The API server takes them in no third.
type privateSink struct{ events.EventSink }

func private(event *eventsv1.Event) *eventsv1.Event {
	if event.Regarding.Namespace == "" {
		event = event.DeepCopy()
		event.Namespace = metav1.NamespaceSystem
	}
	return event
}

func (s privateSink) Create(ctx context.Context, event *eventsv1.Event) (*eventsv1.Event, error) {
	return s.EventSink.Create(ctx, private(event))
}

func (s privateSink) Update(ctx context.Context, event *eventsv1.Event) (*eventsv1.Event, error) {
	return s.EventSink.Update(ctx, private(event))
}

func (s privateSink) Patch(ctx context.Context, event *eventsv1.Event, data []byte) (*eventsv1.Event, error) {
	return s.EventSink.Patch(ctx, private(event), data)
}

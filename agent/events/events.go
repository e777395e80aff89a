// Package events tells a volume's owner what happens to it, on the claim and the
// QoSVolume. A tenant cannot see the VolumePlacement.
package events

import (
	"context"
	"errors"
	"log/slog"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"
	eventrecord "k8s.io/client-go/tools/record"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

const (
	// backlog is how many events wait for the API server. Later ones are only logged.
	backlog = 1000
	// retryEvery paces the lookups while the API server is away.
	retryEvery = 5 * time.Second
)

// Sender logs each event at once, and posts it when it can.
type Sender struct {
	record  record.Record
	sink    typedcorev1.EventInterface
	log     *slog.Logger
	waiting chan event
}

type event struct {
	volume, kind, reason, message string
	// backend is set in place of volume.
	backend *api.StorageBackend
}

// NewSender takes a sink for all namespaces. The Sender must be run.
func NewSender(r record.Record, sink typedcorev1.EventInterface, log *slog.Logger) *Sender {
	return &Sender{record: r, sink: sink, log: log, waiting: make(chan event, backlog)}
}

// Note tells of something that went well. It never blocks.
func (s *Sender) Note(volume, reason, message string) {
	s.log.Info(message, "volume", volume, "reason", reason)
	s.add(event{volume, corev1.EventTypeNormal, reason, message, nil})
}

// Warn tells of something that did not. It never blocks.
func (s *Sender) Warn(volume, reason, message string) {
	s.log.Warn(message, "volume", volume, "reason", reason)
	s.add(event{volume, corev1.EventTypeWarning, reason, message, nil})
}

// WarnOfBackend tells the administrator. It never blocks.
func (s *Sender) WarnOfBackend(b *api.StorageBackend, reason, message string) {
	s.log.Warn(message, "backend", b.Name, "reason", reason)
	s.add(event{"", corev1.EventTypeWarning, reason, message, b})
}

func (s *Sender) add(e event) {
	select {
	case s.waiting <- e:
	default:
	}
}

// Run posts events until ctx ends.
func (s *Sender) Run(ctx context.Context) {
	// By default a run of one kind of event would use up the allowance of all the others.
	broadcaster := eventrecord.NewBroadcaster(eventrecord.WithContext(ctx), eventrecord.WithCorrelatorOptions(eventrecord.CorrelatorOptions{
		SpamKeyFunc: func(e *corev1.Event) string { return string(e.InvolvedObject.UID) + e.Reason },
	}))
	broadcaster.StartRecordingToSink(&typedcorev1.EventSinkImpl{Interface: s.sink})
	recorder := broadcaster.NewRecorder(s.record.Client.Scheme(), corev1.EventSource{Component: "sluice-agent", Host: s.record.Node})
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-s.waiting:
			if e.backend != nil {
				recorder.Event(e.backend, e.kind, e.reason, e.message)
				continue
			}
			for _, subject := range s.awaitSubjects(ctx, e.volume) {
				recorder.Event(subject, e.kind, e.reason, e.message)
			}
		}
	}
}

func (s *Sender) awaitSubjects(ctx context.Context, volume string) []*corev1.ObjectReference {
	for {
		p, err := s.record.Get(ctx, volume)
		if err == nil {
			return s.subjects(ctx, p)
		} else if errors.Is(err, record.ErrGone) {
			return nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(retryEvery):
		}
	}
}

func (s *Sender) subjects(ctx context.Context, p *api.VolumePlacement) []*corev1.ObjectReference {
	ours := func(kind, namespace, name string, uid types.UID) *corev1.ObjectReference {
		return &corev1.ObjectReference{APIVersion: api.GroupVersion.String(), Kind: kind, Namespace: namespace, Name: name, UID: uid}
	}
	claim := p.Spec.Claim
	if claim == nil {
		return []*corev1.ObjectReference{ours("VolumePlacement", "", p.Name, p.UID)}
	}
	subjects := []*corev1.ObjectReference{{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID}}

	ctx, cancel := context.WithTimeout(ctx, retryEvery)
	defer cancel()
	var volume api.QoSVolume
	if s.record.Client.Get(ctx, client.ObjectKey{Namespace: claim.Namespace, Name: claim.Name}, &volume) == nil {
		subjects = append(subjects, ours("QoSVolume", volume.Namespace, volume.Name, volume.UID))
	}
	return subjects
}

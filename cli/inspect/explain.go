package inspect

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/duration"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/cli/textual"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	mostEvents = 10
	// mostBackends bounds the text, and not the JSON.
	mostBackends = 30
)

// An Explanation says why a volume is where it is, or is refused, or is in breach, and what it should ask for.
type Explanation struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// State is as a Volume's.
	State string `json:"state"`
	// Problems are the conditions that are False, the gravest first.
	Problems []metav1.Condition `json:"problems"`
	// Breach is absent unless the volume is out of contract.
	Breach *Breach `json:"breach,omitempty"`
	Advice
	// Backends has those with a replica first.
	Backends []Verdict `json:"backends"`
	// Events are the latest, the oldest first.
	Events []Event  `json:"events"`
	Notes  []string `json:"notes,omitempty"`
}

// A Verdict is a backend's part in a volume.
type Verdict struct {
	Name string `json:"name"`
	Node string `json:"node,omitempty"`
	Zone string `json:"zone,omitempty"`
	// Replica is the state of the replica that it has, and otherwise WhyNot is set.
	Replica api.ReplicaState `json:"replica,omitempty"`
	WhyNot  string           `json:"whyNot,omitempty"`
}

// An Event is one of the QoSVolume's.
type Event struct {
	At      metav1.Time `json:"at"`
	Reason  string      `json:"reason"`
	Message string      `json:"message"`
}

// Explain needs only the right to get the volume. It notes what more rights would add.
func Explain(ctx context.Context, cluster client.Reader, namespace, name string) (Explanation, error) {
	// That other claims are left out is no news about this volume.
	volumes, err := Scope{Namespace: namespace, Names: []string{name}}.list(ctx, &remote.View{Reader: cluster})
	if err != nil {
		return Explanation{}, err
	}
	v, view := &volumes[0], &remote.View{Reader: cluster}
	e := Explanation{Namespace: namespace, Name: name, State: summarise(v, nil).State, Problems: problems(v)}
	backends, err := listBackends(ctx, view)
	if err != nil {
		return e, err
	}
	if isClaim(v) {
		backends = nil
	}
	const unlisted = " are left out, since you may not list them"

	var zones map[string]string
	if len(backends) > 0 {
		zones, err = view.Zones(ctx)
		if err := view.Excuse(err, "the nodes and their zones"+unlisted); err != nil {
			return e, err
		}
	}
	var quotas api.QoSQuotaList
	if err := view.Excuse(view.List(ctx, &quotas, client.InNamespace(namespace)), "the namespace's QoSQuotas"+unlisted); err != nil {
		return e, err
	}
	e.Backends = verdicts(v, admission.TenantOf(namespace, quotas.Items), backends, zones)

	if e.Breach, err = breachOf(ctx, view, v, backends); err != nil {
		return e, err
	}
	advice, notes := advise(v, backends, quotas.Items)
	e.Advice, view.Notes = advice, append(view.Notes, notes...)

	var events corev1.EventList
	err = view.List(ctx, &events, client.InNamespace(namespace), client.MatchingFields{"involvedObject.uid": string(v.UID)})
	err = view.Excuse(err, "the events"+unlisted)
	e.Events, e.Notes = latest(events.Items), view.Notes
	return e, err
}

// problems leaves out those that only repeat a graver one.
func problems(v *api.QoSVolume) []metav1.Condition {
	found := []metav1.Condition{}
	for _, kind := range gravest {
		c := verdict(v.Status.Conditions, []string{kind}, "")
		repeats := c.Reason == api.ReasonNotAdmitted || slices.ContainsFunc(found, func(o metav1.Condition) bool { return o.Message == c.Message })
		if c.Status == metav1.ConditionFalse && !repeats {
			found = append(found, c)
		}
	}
	return found
}

func verdicts(v *api.QoSVolume, tenant admission.Tenant, backends []api.StorageBackend, zones map[string]string) []Verdict {
	spec := v.Spec
	spec.Contract = ptr.Deref(v.Status.Contract, spec.Contract)
	contract := admission.Asked(spec)
	view := func(b *api.StorageBackend) placement.Backend {
		return admission.Offer(b, tenant.Among(b, backends, zones[b.Spec.Disk.Node], v.Status.Placement), contract, bidding.DefaultWeights())
	}

	all, states := []Verdict{}, map[string]api.ReplicaState{}
	for _, r := range v.Status.Replicas {
		all, states[r.Backend] = append(all, Verdict{Name: r.Backend, Node: r.Node, Zone: zones[r.Node], Replica: r.State}), r.State
	}
	var set []placement.Backend
	for i := range backends {
		if state := states[backends[i].Name]; state != "" && state != api.ReplicaRetiring {
			set = append(set, view(&backends[i]))
		}
	}
	// Admitted says what is wrong with a selector that is not valid.
	selector, err := admission.Selector(spec.Contract)
	var unselected []Verdict
	for i := range backends {
		b := &backends[i]
		other := Verdict{Name: b.Name, Node: b.Spec.Disk.Node, Zone: zones[b.Spec.Disk.Node], WhyNot: "does not match backendSelector"}
		switch {
		case states[b.Name] != "":
		case err == nil && admission.Matches(selector, b):
			other.WhyNot = placement.WhyNot(contract, set, view(b))
			all = append(all, other)
		default:
			unselected = append(unselected, other)
		}
	}
	return append(all, unselected...)
}

func latest(events []corev1.Event) []Event {
	all := []Event{}
	for _, e := range events {
		at := cmp.Or(e.LastTimestamp, metav1.Time(e.EventTime), e.CreationTimestamp)
		if e.Series != nil {
			at = metav1.Time(e.Series.LastObservedTime)
		}
		all = append(all, Event{at, e.Reason, e.Message})
	}
	slices.SortStableFunc(all, func(a, b Event) int { return a.At.Compare(b.At.Time) })
	return all[max(len(all)-mostEvents, 0):]
}

// Text is the explanation for people.
func (e Explanation) Text(now time.Time) string {
	ago := func(at metav1.Time) string { return duration.HumanDuration(now.Sub(at.Time)) }
	var text strings.Builder
	switch {
	case len(e.Problems) > 0:
	case e.State == api.ReasonPending:
		fmt.Fprintf(&text, "%s has had no answer from the controller yet. If that lasts, try sluice doctor.\n", e.Name)
	default:
		fmt.Fprintf(&text, "%s is admitted, ready and replicated, and nothing in its contract is missed.\n", e.Name)
	}
	for _, c := range e.Problems {
		fmt.Fprintf(&text, "%s %s, for %s now (%s):\n  %s\n", e.Name, meanings[c.Type], ago(c.LastTransitionTime), c.Reason, textual.Plain(c.Message))
	}
	text.WriteString(e.Breach.text() + e.text(e.Namespace, e.Name, now))
	if len(e.Backends) > 0 {
		rows := [][]string{{"BACKEND", "NODE", "ZONE", "VERDICT"}}
		for _, b := range e.Backends {
			rows = append(rows, []string{b.Name, b.Node, b.Zone, cmp.Or(b.WhyNot, "has a replica: "+string(b.Replica))})
		}
		text.WriteString("\n" + textual.Table(clip(rows, mostBackends)))
	}
	if len(e.Events) > 0 {
		rows := [][]string{{"AGO", "EVENT", "MESSAGE"}}
		for _, event := range e.Events {
			rows = append(rows, []string{ago(event.At), event.Reason, event.Message})
		}
		text.WriteString("\n" + textual.Table(rows))
	}
	return text.String() + textual.Notes(e.Notes)
}

// meanings say that a condition is False.
var meanings = map[string]string{
	api.ConditionHistoryIntact:   "lacks writes that are kept in a fork",
	api.ConditionDataIntact:      "has lost data",
	api.ConditionAdmitted:        "is not admitted",
	api.ConditionReady:           "is not ready",
	api.ConditionSpaceAvailable:  "is out of space",
	api.ConditionContractMet:     "is out of contract",
	api.ConditionReplicated:      "is short of replicas",
	api.ConditionContractApplied: "still has its old contract",
	api.ConditionResized:         "still has its old size",
}

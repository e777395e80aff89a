package controllers

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/inspect"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
)

// asTenant may read only the QoSVolumes and QoSQuotas of its namespace.
func (w *world) asTenant() client.Client {
	w.Helper()
	const name = "reader"
	named := metav1.ObjectMeta{Namespace: tenant, Name: name}
	for _, object := range []client.Object{
		&rbacv1.Role{ObjectMeta: named, Rules: []rbacv1.PolicyRule{{APIGroups: []string{api.GroupVersion.Group}, Resources: []string{"qosvolumes", "qosquotas"}, Verbs: []string{"get", "list"}}}},
		&rbacv1.RoleBinding{ObjectMeta: named, Subjects: []rbacv1.Subject{{Kind: rbacv1.UserKind, Name: name}}, RoleRef: rbacv1.RoleRef{Kind: "Role", Name: name}},
	} {
		must(w, client.IgnoreAlreadyExists(server.Create(w.Context(), object)))
	}
	config := rest.CopyConfig(server.Admin)
	config.Impersonate.UserName = name
	c, err := kube.NewClient(config)
	must(w, err)
	return c
}

// awaitExplained waits until the explanation of db has each of the words.
func (w *world) awaitExplained(user client.Reader, words ...string) (e inspect.Explanation) {
	w.Helper()
	await(w, fmt.Sprintf("the explanation to say %q", words), func() (err error) {
		if e, err = inspect.Explain(w.Context(), user, tenant, "db"); err != nil {
			return err
		}
		for _, word := range words {
			if text := e.Text(time.Now()); !strings.Contains(text, word) {
				return fmt.Errorf("it is:\n%s", text)
			}
		}
		return nil
	})
	return e
}

func asJSON[T any](t testing.TB, value T) string {
	text, err := json.Marshal(value)
	must(t, err)
	return string(text)
}

// explainedWorld has a volume db that has made 1,000 requests of 4 KiB a second.
func explainedWorld(t *testing.T) (*world, *api.VolumePlacement) {
	w := newWorld(t)
	w.start()
	w.backends("capacity: 10Gi, bandwidth: 100Mi, iops: 2000, latency: [{percentile: 99, within: 2ms}]", "a", "b")
	w.awaitReady("a", "b")
	w.create("QoSVolume", "db", "{size: 1Gi}")
	c := get(w, claimNamed("db"))
	p := w.provision(c, "")
	w.bind(c, p, p.Name)
	w.awaitCondition(qosVolume("db"), api.ConditionReady, api.ReasonAvailable)
	if offer := get(w, qosVolume("db")).Status.Offer; offer != nil {
		t.Errorf("a volume that nobody uses has the offer %+v", offer)
	}
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Workload = &api.Workload{
			At: metav1.Now(), Seconds: 20, IOPS: 1000, BytesPerSecond: 1000 * 4096, ReadPercent: 25, FlushesPerSecond: 500,
			P99: api.Percentiles{Flush: metav1.Duration{Duration: 9 * time.Millisecond}, ScaledFlush: metav1.Duration{Duration: 4 * time.Millisecond}},
		}
	})
	return w, p
}

// follow applies a suggestion, which must be the one that is wanted and must be admitted.
func (w *world) follow(e inspect.Explanation, want string) {
	w.Helper()
	if got := asJSON(w, e.Suggested); got != want {
		w.Fatalf("got %s, want %s", got, want)
	}
	v := qosVolume("db")
	w.patch(v, `{"spec": `+want+`}`)
	await(w, "the suggestion to be in force", func() error {
		if get(w, v); !inventory.SameContract(v.Spec.Contract, *v.Status.Contract) {
			return fmt.Errorf("the status is %+v", v.Status)
		}
		return nil
	})
}

func TestWhatExplainSuggestsIsAdmitted(t *testing.T) {
	w, _ := explainedWorld(t)
	v, owner := qosVolume("db"), w.asTenant()
	const latency = `"latency":{"percentile":99,"within":"6ms"}`

	w.patch(v, "{spec: {bandwidth: {reserved: 1Gi}, readPercent: 80}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonInsufficientBandwidth)
	w.awaitExplained(server, "floors of 1800 IOPS and 90Mi/s, 99% within 2ms, a size of 10Gi")
	w.follow(w.awaitExplained(owner, "1000 IOPS and 3.9Mi/s, 25% reads, 500 flushes a second", "flushes 9ms", "floors of 1800 IOPS and 80Mi/s, 99% within 2ms\n"),
		`{"bandwidth":{"reserved":"0"},"iops":{"reserved":1200},`+latency+`,"readPercent":20}`)

	w.patch(v, "{spec: {iops: null, readPercent: null}}")
	w.awaitCondition(w.place("neighbour", "1Gi", "iops: {reserved: 1050}"), api.ConditionAdmitted, api.ReasonReserved)
	w.follow(w.awaitExplained(owner, "cut from 1200 IOPS to 700 IOPS, which is all that its backends have free"), `{"iops":{"reserved":700},`+latency+`}`)
	w.follow(w.awaitExplained(server, "floors of 750 IOPS"), `{"iops":{"reserved":750},`+latency+`}`)
	w.patch(v, "{spec: {iops: {reserved: 751}}}")
	w.awaitCondition(v, api.ConditionContractApplied, api.ReasonInsufficientIOPS)

	w.patch(v, "{spec: {iops: {reserved: 10, limit: 500}}}")
	w.follow(w.awaitExplained(owner, "which is its iops.limit"), `{"iops":{"reserved":500},`+latency+`}`)

	w.patch(v, "{spec: {iops: {reserved: 10}}}")
	w.create("QoSQuota", "floors", "{iops: 333}")
	for _, name := range []string{"a", "b"} {
		w.patch(backendNamed(name), "{spec: {latency: [{percentile: 99, within: 5500us}, {percentile: 99.9, within: 9ms}]}}")
	}
	w.follow(w.awaitExplained(owner, "QoSQuota leaves", "floors of 333 IOPS", "99% within 6ms"), `{"iops":{"reserved":333},`+latency+`}`)
}

func TestASuggestionFitsWhatIsLeftOfAMeasuredDevice(t *testing.T) {
	w, _ := explainedWorld(t)
	owner := w.asTenant()
	w.backends("capacity: 10Gi", "c")
	w.patch(backendNamed("c"), "{metadata: {labels: {tier: other}}}")
	w.measure("disk", 7*time.Millisecond, "a", "b", "c")
	w.awaitExplained(owner, "floors of 400 IOPS")

	neighbour := w.place("neighbour", "1Gi", single+", iops: {reserved: 340}, backendSelector: {matchLabels: {tier: other}}")
	w.awaitCondition(neighbour, api.ConditionAdmitted, api.ReasonReserved)
	const latency = `"latency":{"percentile":99,"within":"7ms"}`
	w.follow(w.awaitExplained(owner, "floors of 250 IOPS", "eased from 6ms to 7ms"), `{"iops":{"reserved":250},`+latency+`}`)
	w.follow(w.awaitExplained(server, "floors of 280 IOPS"), `{"iops":{"reserved":280},`+latency+`}`)
}

func TestOnlyAnAdministratorIsToldOfNeighbours(t *testing.T) {
	w, p := explainedWorld(t)
	c := claimNamed("secret-claim")
	c.Namespace, c.Spec = "secret-team", get(w, claimNamed("db")).Spec
	must(t, client.IgnoreAlreadyExists(server.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: c.Namespace}})))
	must(t, server.Create(t.Context(), c))
	w.create("VolumePlacement", "pvc-secret", fmt.Sprintf("{size: 1Gi, contract: {}, claim: {namespace: %s, name: %s, uid: %q}}", c.Namespace, c.Name, c.UID))
	for name, percent := range map[string]int32{"a": 11, "b": 70} {
		editStatus(w, backendNamed(name), func(b *api.StorageBackend) {
			b.Status.Load = &api.BackendLoad{Background: 5, Busiest: []api.VolumeLoad{{Volume: "pvc-secret", Percent: percent}, {Volume: p.Name, Percent: 10}}}
		})
	}
	w.backends("capacity: 10Gi", "c")
	w.measure("disk", time.Millisecond, "b", "c")
	editStatus(w, backendNamed("c"), func(b *api.StorageBackend) { b.Status.Load = &api.BackendLoad{Background: 9} })
	editStatus(w, p, func(p *api.VolumePlacement) {
		p.Status.Epoch, p.Status.Holder = 1, &api.Holder{Node: "a", Purpose: api.PurposeWorkload, Since: metav1.Now()}
		kube.SetConditions(&p.Status.Conditions, p.Generation,
			kube.Condition(api.ConditionContractMet, false, api.ReasonBackendBusy, "The volume got a third of its floor. Requests wait at backend b, or on the way to it."))
	})

	const want = `{"cause":"BackendBusy","backend":"b","neighbours":[` +
		`{"backend":"b","placement":"pvc-secret","namespace":"secret-team","claim":"secret-claim","percent":70},{"backend":"c","percent":9},{"backend":"b","percent":5}]}`
	if got := asJSON(t, w.awaitExplained(server, "secret-team/secret-claim").Breach); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	e := w.awaitExplained(w.asTenant(), "BackendBusy", "backend b")
	if all := asJSON(t, e) + e.Text(time.Now()) + asJSON(t, get(w, qosVolume("db"))); strings.Contains(all, "secret") || e.Breach.Backend != "b" {
		t.Errorf("a tenant sees %s", all)
	}
}

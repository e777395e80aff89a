package agent_test

import (
	"cmp"
	"errors"
	"net/http"
	"reflect"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/agent/usage"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// lossyTransport lets patches through and, while lose is set, loses their answers.
type lossyTransport struct {
	http.RoundTripper
	lose *bool
}

func (l lossyTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := l.RoundTripper.RoundTrip(request)
	if err == nil && *l.lose && request.Method == http.MethodPatch {
		return nil, errors.Join(errors.New("the answer was lost"), response.Body.Close())
	}
	return response, err
}

func TestUsageIsAddedOnceAndOnlyWhileAVolumeIsBusy(t *testing.T) {
	t.Parallel()
	v, now, lose := newRecordedVolume(t), time.Now(), false
	config := rest.CopyConfig(cluster.Admin)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return lossyTransport{next, &lose} })
	lossy, err := client.New(config, client.Options{Scheme: cluster.Scheme()})
	must(t, err)
	accounts := usage.New(record.Record{Client: lossy}, func() time.Time { return now })

	price := func(read float64) {
		v.edit(func(p *api.VolumePlacement) { p.Spec.Replicas[0].Cost.Read = read * 1e6 })
		accounts.Learn(v.get())
	}
	count := func(id uint64, userReads, reads int64) {
		accounts.Count(dataplane.Status{
			Volume: v.name, ID: id, Status: engine.Status{
				Totals: engine.Totals{Reads: userReads}, OutOfContract: 3 * time.Second,
				Replicas: []engine.ReplicaStatus{{Backend: "a", Reads: reads}},
			},
		})
	}
	expect := func(step string, reads int64, cost, outOfContract float64) {
		t.Helper()
		want := &api.Usage{Reads: reads, RequestCost: cost, OutOfContractSeconds: outOfContract, Replicas: []api.ReplicaUsage{{Backend: "a", Reads: reads}}}
		if got := v.get().Status.Usage; !reflect.DeepEqual(got, want) {
			t.Fatalf("%s: got %+v, want %+v", step, got, want)
		}
	}
	aMinuteLater := func() error { now = now.Add(time.Minute); return accounts.SaveIfDue(t.Context(), v.name) }

	price(1)
	count(2, 10, 10)
	count(2, 5, 5)
	must(t, aMinuteLater())
	expect("a stale status", 10, 10, 3)

	price(2)
	count(2, 10, 11)
	must(t, aMinuteLater())
	expect("only the engine's own probe", 10, 10, 3)
	if total, _ := accounts.Total(v.name); total.Reads != 11 || total.RequestCost != 12 {
		t.Errorf("the live total is %+v", total)
	}

	count(2, 20, 20)
	if lose = true; aMinuteLater() == nil {
		t.Fatal("no answer was lost")
	}
	lose = false
	count(3, 1, 1)
	if accounts.Close(v.name) {
		t.Fatal("an account was closed with requests unsaved")
	}
	must(t, accounts.Save(t.Context(), v.name))
	expect("a lost answer, and a new engine", 21, 32, 6)
	if !accounts.Close(v.name) {
		t.Error("an account with nothing to save stays open")
	}
}

// racingTransport runs a rival just before each patch.
type racingTransport struct {
	http.RoundTripper
	rival func()
}

func (r racingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Method == http.MethodPatch {
		r.rival()
	}
	return r.RoundTripper.RoundTrip(request)
}

func TestReadersAddUpTheirUsageAndShareTheWrites(t *testing.T) {
	t.Parallel()
	v, now := newRecordedVolume(t), time.Now()
	v.editStatus(func(s *api.VolumePlacementStatus) {
		for _, node := range []string{"a", "b"} {
			s.Requests = append(s.Requests, api.Request{Node: node, ID: "1", Access: api.AccessRead, Since: metav1.Now()})
		}
	})
	reader := func(c client.Client) *usage.Accounts {
		accounts := usage.New(record.Record{Client: c}, func() time.Time { return now })
		accounts.Learn(v.get())
		accounts.Count(dataplane.Status{Volume: v.name, ID: 1, Status: engine.Status{Totals: engine.Totals{Reads: 10}, Replicas: []engine.ReplicaStatus{{Backend: "a", Reads: 10}}}})
		return accounts
	}
	rival, config := reader(cluster), rest.CopyConfig(cluster.Admin)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper {
		return racingTransport{next, func() { must(t, rival.Save(t.Context(), v.name)) }}
	})
	racing, err := client.New(config, client.Options{Scheme: cluster.Scheme()})
	must(t, err)
	accounts := reader(racing)

	for _, want := range []int64{0, 20} {
		now = now.Add(time.Minute)
		must(t, accounts.SaveIfDue(t.Context(), v.name))
		if got := cmp.Or(v.get().Status.Usage, &api.Usage{}).Reads; got != want {
			t.Fatalf("%d reads are recorded, want %d", got, want)
		}
	}
}

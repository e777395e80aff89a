package workflow

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
)

func (r *rig) expectRuns(others int, want map[string]int) {
	r.Helper()
	r.locked(func() {
		for job, got := range r.runs {
			if n, named := want[job]; named && got != n || !named && got != others {
				r.Errorf("%s ran %d times; all runs: %v", job, got, r.runs)
			}
		}
	})
}

// holdFirst holds the first run of the jobs whose names begin so.
func holdFirst(prefix string) func(string, int) int32 {
	return func(job string, nth int) int32 {
		if strings.HasPrefix(job, prefix) && nth == 1 {
			return hold
		}
		return 0
	}
}

func TestTwoReplicasWhoseWritesFail(t *testing.T) {
	// Each node has room for its part of the cache and two volumes.
	r := newRig(t, "30Mi")
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(1, 2))
	unreliable := func(request *http.Request, send roundTripper) (*http.Response, error) {
		mu.Lock()
		luck := random.IntN(8)
		mu.Unlock()
		if luck == 0 {
			return nil, errors.New("the request was lost")
		}
		answer, err := send(request)
		if luck == 1 && err == nil {
			return nil, errors.Join(errors.New("the answer was lost"), answer.Body.Close())
		}
		return answer, err
	}
	r.start(unreliable)
	r.start(unreliable)
	must(t, r.create("Workflow", "search", search(8)))
	status := r.awaitState("search", api.ReasonSucceeded, "").Status
	r.expectResults(0, 1, 2, 3, 4, 5, 6, 7)
	r.expectRuns(1, nil)
	if status.Progress != "24/24" || status.Pipelines.Succeeded != 8 || status.Extracted != 8 || status.Reruns != 0 ||
		status.Bytes.FromHome != 8*bytesRead || status.Read.Home.String() != "24Mi" {
		t.Errorf("the status is %+v", status)
	}
	r.awaitLeft(0)
}

func TestAControllerThatIsKilledAfterEveryWrite(t *testing.T) {
	r := newRig(t, "1Gi")
	must(t, r.create("Workflow", "brief", `{volumes: [{name: work, size: 10Mi, scratch: {}}], jobs: [{name: only, mounts: {work: /w}, template: POD}],
		extract: [{volume: work, file: out, home: lab, path: out}]}`))
	for lives := 0; !ended(r.workflow("brief")); lives++ {
		var sent, killed atomic.Bool
		stop := r.start(func(request *http.Request, send roundTripper) (*http.Response, error) {
			if sent.Swap(true) {
				return nil, io.ErrClosedPipe
			}
			defer killed.Store(true)
			return send(request)
		})
		await(t, fmt.Sprint("write ", lives), func() error {
			if !killed.Load() {
				return errors.New("none was made")
			}
			return nil
		})
		stop()
	}
	r.start(nil)
	r.awaitState("brief", api.ReasonSucceeded, "")
	r.awaitLeft(0)
	r.expectRuns(1, nil)
	if got := r.home["out"]; got != "[only/0]" {
		t.Errorf("home has %q", got)
	}
}

func TestAStalledReplicaRunsNoJobAgain(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("rank"))
	stalled, resume, made := make(chan struct{}), make(chan struct{}), make(chan int)
	var once atomic.Bool
	r.start(func(request *http.Request, send roundTripper) (*http.Response, error) {
		if request.Method != http.MethodPost || !strings.HasSuffix(request.URL.Path, "/jobs") || once.Swap(true) {
			return send(request)
		}
		close(stalled)
		<-resume
		answer, err := send(request)
		if err == nil {
			made <- answer.StatusCode
		}
		return answer, err
	})
	must(t, r.create("Workflow", "search", search(1)))
	<-stalled
	stop := r.start(nil)
	last := r.awaitHeld(1)[0]
	stop()
	close(resume)
	if code := <-made; code != http.StatusCreated {
		t.Fatalf("the late Job was answered with %d", code)
	}
	r.end(t.Context(), &last, 0)
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0)
	r.expectRuns(1, nil)
	r.awaitLeft(0)
}

func TestAJobThatKeepsFailingFailsOnlyItsPipeline(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(func(job string, nth int) int32 {
		switch {
		case job == "align/0", job == "align/1" && nth == 1, job == "extract/2" && nth == 1:
			return 7
		case job == "extract/3":
			return extract.ExitPermanent
		}
		return 0
	})
	r.start(nil)
	must(t, r.create("Workflow", "search", search(4)))
	w := r.awaitState("search", api.ReasonPipelinesFailed, "2 of 4 pipelines")
	r.expectResults(1, 2)
	r.expectRuns(1, map[string]int{"align/0": 3, "align/1": 2, "extract/2": 2})
	r.awaitLeft(4)
	for _, f := range w.Status.Failures {
		var pod corev1.Pod
		must(t, server.Get(t.Context(), client.ObjectKey{Namespace: r.namespace, Name: f.Pod}, &pod))
		want := map[int32]string{0: "container main ended with status 7", 3: "container extract ended with status 3"}[f.Pipeline]
		if want == "" || !strings.HasPrefix(f.Message, want) || pod.Labels[api.PipelineLabel] != fmt.Sprint(f.Pipeline) {
			t.Errorf("a failure is %+v", f)
		}
		if text := pod.String(); strings.Contains(text, homeKeys.ID) || strings.Contains(text, homeKeys.Secret) {
			t.Errorf("pod %s has the home's keys", pod.Name)
		}
	}
	must(t, server.Delete(t.Context(), w))
	r.awaitLeft(0)
}

func TestAJobThatIsCutShortRunsAgainOnCleanVolumes(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("sort"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(4)))
	held, ctx := r.awaitHeld(4), t.Context()
	jobOf := func(pod *corev1.Pod) *batchv1.Job {
		return &batchv1.Job{ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: madeName(pod)}}
	}
	must(t, errors.Join(
		server.Delete(ctx, &held[0]),
		server.Delete(ctx, jobOf(&held[1]), client.PropagationPolicy(metav1.DeletePropagationBackground)),
		server.Patch(ctx, jobOf(&held[2]), client.RawPatch(types.MergePatchType, []byte(`{"spec":{"suspend":true}}`))),
		server.Delete(ctx, &api.QoSVolume{ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: held[3].Spec.Volumes[0].PersistentVolumeClaim.ClaimName}}),
	))
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0, 1, 2, 3)
}

func TestOnlyWhatANodeLostRunsAgain(t *testing.T) {
	for name, lose := range map[string]func(*rig){
		"it dies": func(r *rig) {
			r.locked(func() { r.off["a"] = true })
			r.setBackend("a", metav1.ConditionFalse)
			node := r.node("a")
			node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionUnknown}}
			must(r, server.Status().Update(r.Context(), node))
		},
		"it restarts": func(r *rig) {
			node := r.node("a")
			node.Status.NodeInfo.BootID = "second"
			must(r, server.Status().Update(r.Context(), node))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "1Gi")
			r.follow(holdFirst("align"))
			r.start(nil)
			must(t, r.create("Workflow", "search", search(4)))
			held, lost := r.awaitHeld(4), map[string]int{}
			lose(r)
			for _, pod := range held {
				if pod.Spec.NodeName == "a" {
					lost["align/"+pod.Labels[api.PipelineLabel]] = 2
				} else {
					r.end(t.Context(), &pod, 0)
				}
			}
			if got := r.awaitState("search", api.ReasonSucceeded, "").Status.Reruns; got != 2 || len(lost) != 2 {
				t.Errorf("%d reruns are counted for %v", got, lost)
			}
			r.expectResults(0, 1, 2, 3)
			r.expectRuns(1, lost)
			r.awaitLeft(0)
		})
	}
}

func TestAPipelineLeavesACordonedNode(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("align"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(1)))
	first := r.awaitHeld(1)[0]
	node := r.node(first.Spec.NodeName)
	node.Spec.Unschedulable = true
	must(t, server.Update(t.Context(), node))
	r.end(t.Context(), &first, 0)
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0)
}

func TestANodeThatBrieflyDoesNotSuitKeepsItsVolumes(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("align"))
	r.start(nil)
	must(t, r.create("Workflow", "search", strings.Replace(search(1), "POD", pod("nodeSelector: {rack: b}"), 1)))
	first := r.awaitHeld(1)[0]
	node := r.node("b")
	node.Labels = nil
	must(t, server.Update(t.Context(), node))
	r.end(t.Context(), &first, 0)
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectRuns(1, nil)
}

func TestAJobWithoutScratchNeedsNoDiskAndFailsIfItIsAlwaysEvicted(t *testing.T) {
	r := newRig(t, "1Gi")
	r.setBackend("b", metav1.ConditionFalse)
	r.follow(func(string, int) int32 { return hold })
	r.start(nil)
	must(t, r.create("Workflow", "greedy", "{jobs: [{name: fill, template: "+pod("nodeSelector: {rack: b}")+"}]}"))
	var last corev1.Pod
	for range 3 {
		await(t, "the next attempt", func() error {
			next := r.awaitHeld(1)[0]
			if next.UID == last.UID {
				return errors.New("there is none")
			}
			last = next
			return nil
		})
		last.Status.Reason, last.Status.Message = "Evicted", "the node was low on memory"
		last.Status.Conditions = []corev1.PodCondition{{Type: corev1.DisruptionTarget, Status: corev1.ConditionTrue}}
		r.end(t.Context(), &last, 137)
	}
	r.awaitState("greedy", api.ReasonPipelinesFailed, last.Name+": Evicted")
}

func TestPipelinesGoOnlyWhereTheirJobsMay(t *testing.T) {
	r := newRig(t, "1Gi")
	r.start(nil)
	must(t, r.create("Workflow", "search", strings.Replace(search(3), "POD", pod("nodeSelector: {rack: b}"), 1)))
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0, 1, 2)
}

func TestExtractionWaitsWhileTheHomeIsClosed(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(holdFirst("rank"))
	r.start(nil)
	must(t, r.create("Workflow", "search", search(1)))
	last := r.awaitHeld(1)[0]
	admit := func(selector string) {
		patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"writeNamespaceSelector":%s}}`, selector))
		must(t, server.Patch(t.Context(), &api.HomeServer{ObjectMeta: metav1.ObjectMeta{Name: "lab"}}, patch))
	}
	admit("null")
	r.end(t.Context(), &last, 0)
	r.awaitState("search", api.ReasonWaiting, "extraction waits: HomeServer lab has no writeNamespaceSelector")
	await(t, "a ticket to be withheld", func() error {
		var events corev1.EventList
		must(t, server.List(t.Context(), &events, client.InNamespace(r.namespace), client.MatchingFields{"reason": api.ReasonWaiting}))
		if len(events.Items) == 0 {
			return errors.New("no event says so")
		}
		return nil
	})
	r.expectResults()
	admit("{}")
	r.awaitState("search", api.ReasonSucceeded, "")
	r.expectResults(0)
}

func TestDeletingAWorkflowFreesEverything(t *testing.T) {
	r := newRig(t, "1Gi")
	r.follow(func(string, int) int32 { return hold })
	stop := r.start(nil)
	must(t, r.create("Workflow", "search", search(2)))
	must(t, r.create("Workflow", "forced", search(1)))
	r.awaitHeld(3)
	// A user's copy of a volume has its labels, and is not the Workflow's.
	var volumes api.QoSVolumeList
	must(t, server.List(t.Context(), &volumes, client.InNamespace(r.namespace)))
	must(t, server.Create(t.Context(), &api.QoSVolume{ObjectMeta: metav1.ObjectMeta{Namespace: r.namespace, Name: "mine", Labels: volumes.Items[0].Labels}, Spec: volumes.Items[0].Spec}))

	stop()
	must(t, errors.Join(server.Delete(t.Context(), r.workflow("search")), server.Purge(r.workflow("forced"))))
	r.start(nil)
	await(t, "the Workflow to go", func() error {
		var left api.WorkflowList
		if must(t, server.List(t.Context(), &left)); len(left.Items) > 0 {
			return errors.New("it is there")
		}
		return nil
	})
	r.awaitLeft(1)
}

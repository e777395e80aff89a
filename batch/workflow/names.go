package workflow

import (
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// runLabel is the UID of the Workflow that made an object.
const runLabel = "storage.sluice.dev/workflow-uid"

const tagLength = 8

// tagOf tells a Workflow from others of its name, in few characters.
func tagOf(uid types.UID) string {
	sum := sha256.Sum256([]byte(uid))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:])[:tagLength])
}

// name is WORKFLOW-PART-ID-TAG, and fits in a label. Only its last two words are ever parsed.
func (p *pass) name(part string, id pipeline.ID) string {
	return fmt.Sprintf("%.18s-%s-%d-%s", strings.ReplaceAll(p.w.Name, ".", "-"), part, id, tagOf(p.w.UID))
}

func inPipeline(name string, number int) string { return fmt.Sprintf("%.16s-%d", name, number) }

func (p *pass) volumeName(number, volume int, id pipeline.ID) string {
	if v := p.w.Spec.Volumes[volume]; v.Cache == nil {
		return p.name(inPipeline(v.Name, number), id)
	}
	return p.cacheName(volume, id)
}

func (p *pass) cacheName(volume int, id pipeline.ID) string {
	return p.name(fmt.Sprintf("%.22s", p.w.Spec.Volumes[volume].Name), id)
}

func (p *pass) jobName(t pipeline.Task) string {
	if t.Extract {
		return p.name(inPipeline("extract", t.Pipeline), t.ID)
	}
	return p.name(inPipeline(p.w.Spec.Jobs[t.Index].Name, t.Pipeline), t.ID)
}

func parseName(name string) (id pipeline.ID, tag string, ok bool) {
	words := strings.Split(name, "-")
	if len(words) < 4 {
		return 0, "", false
	}
	tag = words[len(words)-1]
	number, err := strconv.ParseUint(words[len(words)-2], 10, 64)
	return pipeline.ID(number), tag, err == nil && len(tag) == tagLength
}

// madeName is the name that a Workflow gave to an object, or to a pod's Job.
func madeName(object client.Object) string {
	if _, isPod := object.(*corev1.Pod); isPod {
		return object.GetLabels()[batchv1.JobNameLabel]
	}
	return object.GetName()
}

func idOf(name string) pipeline.ID {
	id, _, _ := parseName(name)
	return id
}

// workflowOf says whose an object is. Labels alone do not make it a Workflow's,
// since a user's copy of it would have them too.
func workflowOf(object client.Object) (key client.ObjectKey, ok bool) {
	labels := object.GetLabels()
	key = client.ObjectKey{Namespace: object.GetNamespace(), Name: labels[api.WorkflowLabel]}
	if key.Name == "" {
		return key, false
	}
	if cache, isCache := object.(*api.CachePlacement); isCache {
		key.Namespace = cache.Spec.Namespace
	}
	_, tag, ok := parseName(madeName(object))
	return key, ok && tag == tagOf(types.UID(labels[runLabel]))
}

func (p *pass) labels() map[string]string {
	return map[string]string{api.WorkflowLabel: p.w.Name, runLabel: string(p.w.UID)}
}

// dependent is the metadata of one pipeline's Job or volume.
func (p *pass) dependent(name string, number int) metav1.ObjectMeta {
	labels := p.labels()
	labels[api.PipelineLabel] = strconv.Itoa(number)
	return metav1.ObjectMeta{
		Namespace: p.w.Namespace, Name: name, Labels: labels,
		OwnerReferences: []metav1.OwnerReference{{
			APIVersion: api.GroupVersion.String(), Kind: "Workflow", Name: p.w.Name, UID: p.w.UID, Controller: new(true),
		}},
	}
}

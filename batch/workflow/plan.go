package workflow

import (
	"cmp"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/json"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

const largestVolume = 16 << 40

// plan is a Workflow's spec, ready for use. Its jobs are in the spec's order.
type plan struct {
	graph  *pipeline.Graph
	jobs   []job
	spread spread
}

type job struct {
	template corev1.PodTemplateSpec
	needs    needs
	// pinned is set if it mounts a scratch volume, and so runs where that is.
	pinned bool
}

// compile takes caches to be spread over nodes that have so many bytes each.
func compile(spec api.WorkflowSpec, rooms []int64) (*plan, error) {
	for _, v := range spec.Volumes {
		if v.Size.Sign() <= 0 || v.Size.CmpInt64(largestVolume) > 0 {
			return nil, fmt.Errorf("the size of volume %s is %v, and must be from 1 byte to 16Ti", v.Name, &v.Size)
		}
	}
	p := plan{spread: spreadOf(spec.Volumes, rooms)}
	declared := pipeline.Spec{Pipelines: int(spec.Pipelines)}
	scratch := map[string]bool{}
	for _, v := range spec.Volumes {
		volume := pipeline.VolumeSpec{Name: v.Name, Size: scratchSize(v.Size)}
		if v.Cache != nil {
			volume.Cache, volume.Path, volume.Size = true, v.Cache.Path, p.spread.share(cacheSize(v))
		}
		scratch[v.Name] = !volume.Cache
		declared.Volumes = append(declared.Volumes, volume)
	}
	for _, j := range spec.Jobs {
		template, err := decodeTemplate(j.Template.Raw)
		if err != nil {
			return nil, fmt.Errorf("the template of job %s is not valid: %w", j.Name, err)
		}
		compiled := job{template: template, needs: needsOf(template.Spec)}
		for volume := range j.Mounts {
			compiled.pinned = compiled.pinned || scratch[volume]
		}
		p.jobs = append(p.jobs, compiled)
		declared.Jobs = append(declared.Jobs, pipeline.JobSpec{Name: j.Name, Parents: j.Parents, Mounts: j.Mounts})
	}
	for _, e := range spec.Extract {
		declared.Extracts = append(declared.Extracts, pipeline.ExtractSpec{Volume: e.Volume, File: e.File, Home: e.Home, Path: e.Path})
	}
	var err error
	p.graph, err = pipeline.Compile(declared)
	return &p, err
}

// cacheSize is a whole number of MiB.
func cacheSize(v api.WorkflowVolume) int64 { return int64(admission.Size(v.Size.Value(), "")) }

func scratchSize(asked resource.Quantity) int64 {
	return int64(admission.Size(asked.Value(), api.FSTypeExt4))
}

// decodeTemplate stands in for a schema, which would be half a megabyte. If the
// API's type did the decoding, one bad template would stop the listing of all Workflows.
func decodeTemplate(text []byte) (template corev1.PodTemplateSpec, err error) {
	unknown, err := json.UnmarshalStrict(text, &template)
	switch policy := template.Spec.RestartPolicy; {
	case err != nil || len(unknown) > 0:
		return template, cmp.Or(err, errors.Join(unknown...))
	case template.Spec.NodeName != "":
		return template, errors.New("nodeName is set, but jobs run where their volumes are. Use a nodeSelector")
	case policy != "" && policy != corev1.RestartPolicyNever && policy != corev1.RestartPolicyOnFailure:
		return template, fmt.Errorf("restartPolicy is %.20q, but a job must end. Leave it out", policy)
	}
	return template, nil
}

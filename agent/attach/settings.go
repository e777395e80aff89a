package attach

import (
	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/volume"
)

// checkKeys keeps an engine from dropping a member only because this agent has yet to be given what it needs.
func (n *node) checkKeys(p *api.VolumePlacement) error {
	if !n.Certified() {
		return errNoCertificate
	}
	var given map[string][]byte
	if keys := n.BucketKeys(); keys != nil {
		given = keys.Data
	}
	for _, replica := range p.Spec.Replicas {
		if _, answered := given[replica.Backend]; replica.S3 != nil && !answered {
			return errNoKeys
		}
	}
	return nil
}

// settings has empty credentials where none are known, and the engine then keeps its own.
func (n *node) settings(p *api.VolumePlacement) dataplane.Settings {
	settings := settingsOf(p, n.BucketKeys())
	if p.Spec.ReadOnlyMany {
		keepGrantedFloor(&settings, p, n.Record.Node)
	}
	return settings
}

// keepGrantedFloor leaves a node's engine only what is reserved for it. A replica's
// own floor is that of all who are granted there.
func keepGrantedFloor(settings *dataplane.Settings, p *api.VolumePlacement, node string) {
	grant := volume.Answer(p, node)
	granted := grant != nil && grant.Refusal == ""
	if granted && grant.Access == api.AccessWrite {
		return
	}
	for i := range settings.Replicas {
		replica := &settings.Replicas[i]
		replica.Floor = scheduler.Rates{}
		if granted && replica.Backend == grant.Backend {
			replica.Floor = settings.Floor
		}
	}
}

func settingsOf(p *api.VolumePlacement, keys *corev1.Secret) dataplane.Settings {
	contract := p.Spec.Contract
	hydrating := p.Status.Contents == api.ContentsFilling
	if hydrating {
		// The contract is for pods. A copy takes what the backends have left over.
		contract = api.Contract{}
	}
	settings := dataplane.Settings{
		BytesPerSecond: contract.Bandwidth.Ceiling(),
		IOPS:           contract.IOPS.Limit,
		Floor:          floorOf(contract),
		Soft:           contract.Admission == api.AdmissionSoft,
		Weight:         int64(contract.Weight),
		InDoubt:        p.Status.InDoubt,
		Used:           p.Status.Contents == api.ContentsInUse,
	}
	if target := contract.Latency; target != nil {
		settings.Latency = readplan.Target{Fraction: target.Percentile / 100, Within: target.Within.Duration}
		if reads := contract.ReadPercent; reads != nil {
			settings.Latency.ReadShare = new(float64(*reads) / 100)
		}
	}
	for _, r := range p.Spec.Replicas {
		replica := dataplane.Replica{
			Backend: r.Backend, Node: r.Node, Address: r.Address, Retiring: volume.ReplicaPhaseOf(p, r).GivenUp(),
			Floor: scheduler.Rates(r.Floor), ReadCost: r.Cost.Read,
		}
		if hydrating {
			replica.Floor = scheduler.Rates{}
		}
		for _, step := range r.Latency {
			replica.Latency = append(replica.Latency, readplan.Step{Fraction: step.Percentile / 100, Within: step.Within.Duration})
		}
		if r.S3 != nil {
			replica.Bucket = new(bucketkeys.Bucket(r.S3.Bucket, bucketkeys.Credentials(keys, r.Backend)))
			replica.Rates = scheduler.Rates(r.S3.Rates)
		}
		settings.Replicas = append(settings.Replicas, replica)
	}
	return settings
}

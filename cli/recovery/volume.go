package recovery

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	phases "github.com/sluice-storage/sluice/internal/volume"
)

// volume is all that a survey has of one volume or snapshot.
type volume struct {
	*survey
	id     string
	images []*api.OrphanedImage
	// placement is the cluster's, and description the newest of the images'. Either may be nil.
	placement   *api.VolumePlacement
	description *api.Description
	described   time.Time
	// named has the options that a person gave with its name. It is nil unless they named it.
	named *Options
}

// Options are for the volumes that a person names.
type Options struct {
	// AcceptLoss lets a volume go on without the writes that a replica which is away, or cannot be ordered, may have.
	AcceptLoss bool
	// From is the backend whose replica then wins.
	From string
	// Name is for its claim or its VolumeSnapshot, in place of the one that that had.
	Name *types.NamespacedName
}

func (s *survey) volume(id string) *volume {
	v := &volume{survey: s, id: id, images: s.orphans[id], placement: s.placements[id]}
	for _, o := range v.images {
		// Wall-clock time orders descriptions, since a restore of etcd takes every counter back.
		if d := o.Status; d.Description != nil && d.Described != nil && d.Described.After(v.described) {
			v.description, v.described = d.Description, d.Described.Time
		}
	}
	return v
}

func (v *volume) options() Options { return ptr.Deref(v.named, Options{}) }

// lost reports whether the cluster lacks the record of who has the data.
func (v *volume) lost() bool { return v.placement == nil || v.placement.RecordMissing() }

// spec is a copy of the best that is known of the placement's spec.
func (v *volume) spec() api.VolumePlacementSpec {
	var spec api.VolumePlacementSpec
	if v.description != nil {
		spec = *v.description.Spec.DeepCopy()
	}
	if saved := spec.Recovery; v.placement != nil {
		spec = *v.placement.Spec.DeepCopy()
		spec.Recovery = cmp.Or(spec.Recovery, saved)
	}
	return spec
}

func (v *volume) saved() api.Recovery { return ptr.Deref(v.spec().Recovery, api.Recovery{}) }

func (v *volume) isSnapshot() bool { return v.spec().Snapshot != nil }

// name is that of its claim or its VolumeSnapshot. What the cluster has goes before what was saved.
func (v *volume) name() types.NamespacedName {
	spec, saved := v.spec(), v.saved()
	switch ref := v.reference(); {
	case v.options().Name != nil:
		return *v.named.Name
	case ref != nil:
		return types.NamespacedName{Namespace: ref.Namespace, Name: ref.Name}
	case saved.Snapshot != nil:
		return types.NamespacedName{Namespace: saved.Snapshot.Namespace, Name: saved.Snapshot.Name}
	case saved.Claim != nil:
		return types.NamespacedName{Namespace: saved.Claim.Namespace, Name: saved.Claim.Name}
	case spec.Snapshot != nil:
		return types.NamespacedName{Namespace: spec.Snapshot.Namespace, Name: spec.Snapshot.Name}
	case spec.Claim != nil:
		return types.NamespacedName{Namespace: spec.Claim.Namespace, Name: spec.Claim.Name}
	}
	return types.NamespacedName{}
}

// reference is the one from its PersistentVolume or its content, if the cluster has that.
func (v *volume) reference() *corev1.ObjectReference {
	if content := v.contents[v.id]; content != nil {
		return &content.Spec.Snapshot
	}
	if pv := v.volumes[v.id]; pv != nil {
		return pv.Spec.ClaimRef
	}
	return nil
}

// erasing reports whether it had been given up for good when it was last described.
func (v *volume) erasing() bool {
	saved := v.saved()
	return v.spec().Erase || saved.Released && (saved.Volume != nil && saved.Volume.ReclaimPolicy == corev1.PersistentVolumeReclaimDelete ||
		saved.Snapshot != nil && saved.Snapshot.DeletionPolicy == corev1.PersistentVolumeReclaimDelete)
}

// released reports whether it is to come back with no claim or VolumeSnapshot, since that had been deleted.
func (v *volume) released() bool {
	if ref := v.reference(); ref != nil && ref.UID == "" {
		return false
	}
	return v.saved().Released && v.options().Name == nil && (v.named == nil || !v.erasing())
}

func (v *volume) replicas() (replicas []replica) {
	for _, o := range v.images {
		if o.Status.SetAside == "" && o.Status.Memory.ID != "" {
			replicas = append(replicas, replicaOf(o, v.atHand(o)))
		}
	}
	return replicas
}

// history needs at least one replica.
func (v *volume) history() history {
	var listed []string
	for _, r := range v.spec().Replicas {
		// One that has been set aside is accounted for.
		if !r.Forsaken && !slices.ContainsFunc(v.images, func(o *api.OrphanedImage) bool { return o.Status.Backend == r.Backend && isFork(o) }) {
			listed = append(listed, r.Backend)
		}
	}
	all := v.replicas()
	h := judge(all, listed, v.options().From)
	whole := filter(all, func(r replica) bool { return r.atHand && r.Status.Fault == "" && (!r.told() || r.Has(r.ID)) })
	if len(h.away()) < len(h.members()) || len(whole) == 0 {
		return h
	}
	// Only an older state can be had.
	older := judge(whole, listed, v.options().From)
	older.doubt = fmt.Sprintf("its newest data is on %s, and the replica on %s is older", v.absentees(h.away()), backendsOf(older.replicas))
	older.losers = append(older.losers, filter(all, func(r replica) bool {
		return !slices.ContainsFunc(whole, func(other replica) bool { return other.OrphanedImage == r.OrphanedImage })
	})...)
	return older
}

// later reports whether an image knows more than the record that the cluster has, and so may hold the newest data.
func (v *volume) later(o *api.OrphanedImage) bool {
	return !v.lost() && o.Status.SetAside == "" && orphan.Later(v.placement, orphan.Memory(o))
}

// forked reports whether an image may hold writes that the volume in the cluster has gone on without.
// Only a listed replica is set aside as a fork. Any other stays where it lay.
func (v *volume) forked(o *api.OrphanedImage) bool {
	if v.lost() || v.placement.DeletionTimestamp != nil && v.placement.Spec.Erase {
		return false
	}
	// Any other deletion keeps the data, and may be undone.
	kept := *v.placement
	kept.DeletionTimestamp = nil
	return isFork(o) || o.Status.SetAside == "" && orphan.Forked(&kept, orphan.Memory(o))
}

// unheard says what to do about a later image, or is empty if there is none.
func (v *volume) unheard() string {
	i := slices.IndexFunc(v.images, v.later)
	if i < 0 {
		return ""
	}
	found := v.images[i].Status
	why := fmt.Sprintf("its image on %s is later than its record, and may hold the newest data", found.Backend)
	if found.Node == "" || phases.Entitled(v.placement, found.Node) {
		return why + ". The record comes forward by itself once that backend is scanned"
	}
	return fmt.Sprintf("%s. Start the nodes of its members, which can confirm that. Or, if etcd has been restored and the volume had moved there, "+
		"run: kubectl annotate volumeplacement %s %s=%s", why, v.id, api.BelieveAnnotation, found.Node)
}

func isFork(o *api.OrphanedImage) bool { return strings.HasSuffix(o.Status.SetAside, "-fork") }

func (v *volume) absentees(members []api.Member) string {
	var parts []string
	for _, m := range members {
		parts = append(parts, m.Backend+", which "+cmp.Or(v.whyAway(m.Backend), "does not have it in a usable state"))
	}
	return strings.Join(parts, "; and on ")
}

// removed are the members whose very backend is there, with no trace of them. Only a deletion or a move leaves that.
func (v *volume) removed(h history) []api.Member {
	return filter(h.away(), func(m api.Member) bool {
		b := v.backends[m.Backend]
		return b != nil && v.whyAway(m.Backend) == "" &&
			slices.ContainsFunc(v.saved().Backends, func(was api.SavedBackend) bool { return was.Name == b.Name && was.ID == b.Status.ID }) &&
			!slices.ContainsFunc(v.images, func(o *api.OrphanedImage) bool { return o.Status.Backend == b.Name })
	})
}

// unwanted says why a lost volume is not brought back at all. The state is empty if it may be.
func (v *volume) unwanted() (State, string) {
	saved, spec := v.saved(), v.spec()
	erase := fmt.Sprintf("To free the space, run: sluice recover --erase %s", v.id)
	revive := fmt.Sprintf("To bring it back, run: sluice recover %s. %s", v.id, erase)
	switch {
	case v.placement != nil && v.placement.DeletionTimestamp != nil:
		return Deleted, "its VolumePlacement is being deleted"
	case len(v.images) == 0:
		return Waiting, "its VolumePlacement has no status, and none of its replicas has been found"
	case !slices.ContainsFunc(v.images, func(o *api.OrphanedImage) bool { return o.Status.SetAside == "" }):
		return Leftover, "all that is left of it had been set aside, and `sluice export` can read that. " + erase
	case v.named == nil && v.erasing():
		return Deleted, "it had been deleted, and was being erased. " + revive
	case len(v.replicas()) == 0:
		return Unusable, fmt.Sprintf("none of its replicas can be read: %s. %s", v.images[0].Status.Fault, erase)
	case v.named == nil && saved.Claim != nil && saved.Claim.Temporary != "":
		return Deleted, fmt.Sprintf("it was to be deleted with its %s. %s", saved.Claim.Temporary, revive)
	case spec.Source != nil && (spec.Source.Cut == nil || !v.whole()):
		return Unfinished, fmt.Sprintf("it is a copy of %s that was never finished. %s", spec.Source.Volume, erase)
	}
	return "", ""
}

// whole reports whether a copy had all its data.
func (v *volume) whole() bool {
	if v.description != nil {
		return v.description.Contents != api.ContentsFilling || v.history().used()
	}
	return v.placement.Status.Contents == api.ContentsInUse || v.history().used()
}

// undecided says which option a lost volume needs. The state is empty if it needs no more.
func (v *volume) undecided(h history) (State, string) {
	command := "sluice recover " + v.id
	if v.name().Name == "" && v.placement == nil {
		if h.doubt != "" {
			command += " --accept-loss"
		}
		return Undescribed, fmt.Sprintf("nothing beside its replicas says whose it is. Give it a name with: %s --name NAMESPACE/NAME", command)
	}
	away, removed := h.away(), v.removed(h)
	switch {
	case len(away) == len(h.members()):
		return Waiting, fmt.Sprintf("its data is on %s. The replica on %s was still catching up, or cannot be used", v.absentees(away), backendsOf(h.replicas))
	case v.options().AcceptLoss:
	case h.doubt != "":
		return Undecided, fmt.Sprintf("%s. Compare them with `sluice export`. To go on from the one on %s, or from another with --from BACKEND, run: %s --accept-loss",
			h.doubt, h.members()[0].Backend, command)
	case len(removed) > 0:
		return Undecided, fmt.Sprintf("its replica on %s has been removed, so it was probably deleted or moved while the rest were away. "+
			"To go on with what is left, run: %s --accept-loss. To free the space, run: sluice recover --erase %s", removed[0].Backend, command, v.id)
	}
	return "", ""
}

// awaited are the replicas that a placement in doubt cannot hear from. One that was catching up may have joined.
func (v *volume) awaited() (away []api.Member, membersAtHand int) {
	p := v.placement
	for _, m := range p.Status.InSync {
		if v.whyAway(m.Backend) != "" || slices.ContainsFunc(p.Status.Images, func(i api.Image) bool { return i.Backend == m.Backend && (i.Fault != "" || i.ID != "" && i.ID != m.ID) }) {
			away = append(away, m)
		}
	}
	membersAtHand = len(p.Status.InSync) - len(away)
	for _, backend := range p.Status.Joining {
		if v.whyAway(backend) != "" && !slices.ContainsFunc(away, func(m api.Member) bool { return m.Backend == backend }) {
			away = append(away, api.Member{Backend: backend})
		}
	}
	return away, membersAtHand
}

// entry is the volume's part of a report.
func (v *volume) entry(state State, message string) Volume {
	name, spec := v.name(), v.spec()
	entry := Volume{Volume: v.id, Snapshot: v.isSnapshot(), Namespace: name.Namespace, Name: name.Name, SizeBytes: spec.Size.Value(), State: state, Message: message}
	var h history
	var members []api.Member
	if !v.lost() {
		members = v.placement.Status.InSync
	} else if len(v.replicas()) > 0 {
		h = v.history()
		members = h.members()
	}
	for _, o := range v.images {
		found, role := o.Status, Stale
		switch {
		case isFork(o), v.forked(o), slices.ContainsFunc(h.losers, func(r replica) bool { return r.OrphanedImage == o }):
			role = Fork
		case found.SetAside != "":
			role = SetAside
		case found.Fault != "":
			role = Faulty
		case slices.Contains(members, api.Member{Backend: found.Backend, ID: found.Memory.ID}):
			role = InSync
		case v.later(o):
			role = Later
		}
		entry.SizeBytes = max(entry.SizeBytes, found.Size.Value())
		entry.Images = append(entry.Images, Image{
			Name: o.Name, Backend: found.Backend, Node: found.Node, Path: found.Path, Epoch: found.Memory.Epoch, StoredBytes: found.StoredBytes, Role: role, Fault: found.Fault,
		})
	}
	return entry
}

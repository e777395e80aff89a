package recovery

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// A side is the two objects through which a volume or a snapshot is used: one of
// the cluster's that holds it, and one of a namespace's that names that.
type side interface {
	standing(context.Context) (standing, error)
	// reserve makes the first, kept for the second.
	reserve(context.Context) error
	// bind makes the second.
	bind(context.Context) error
	// unready says what is missing before it can be used, or is empty.
	unready(context.Context) (string, error)
}

// standing is how far a side has come.
type standing struct {
	holder, named bool
	// released is set if it is to stay without the second object.
	released bool
	// taken says what has its name instead, in words that follow that. empty is set if that holds no data.
	taken string
	empty bool
	// mayBind is set if that waits for a volume, and this one would do.
	mayBind bool
}

func (r *run) sideOf(v *volume, spec api.VolumePlacementSpec) side {
	if v.isSnapshot() {
		return snapshotSide{r, v}
	}
	return claimSide{r, v, spec}
}

// advance takes a volume as far as it can go now, and says how it then stands. Each step is
// chosen by what the cluster has, so a run can be cut short anywhere and repeated. Unless
// the run acts, it only says what would happen. The state is empty if there is nothing to say.
func (r *run) advance(ctx context.Context, v *volume) (State, string, error) {
	if v.lost() {
		return r.rebuild(ctx, v)
	}
	p := v.placement
	if p.DeletionTimestamp != nil {
		if v.named != nil {
			return Deleted, "its VolumePlacement is being deleted", nil
		}
		return v.leftover()
	}
	objects := v.name().Name != "" && (r.touched[v.id] || v.mayLackObjects())
	side, st := r.sideOf(v, p.Spec), standing{released: true}
	if objects {
		var err error
		if st, err = side.standing(ctx); err != nil {
			return "", "", err
		}
		if !st.released && (!st.holder || !st.named) {
			return r.finish(ctx, v, side, st, nil)
		}
	}
	if r.acts && objects && p.Spec.PlacedFor == "" && p.Spec.Recovery != nil {
		r.touched[v.id] = true
		return Recovering, "it is being taken in as never used", r.adoptBlank(ctx, p)
	}
	// This goes before doubt and leftover, which would advise giving that data up.
	if why := v.unheard(); why != "" && !r.touched[v.id] && !v.options().AcceptLoss {
		return Waiting, why, nil
	}
	if away, atHand := v.awaited(); p.Status.InDoubt && len(away) > 0 {
		return r.doubt(ctx, v, away, atHand)
	}
	if v.named == nil && !r.touched[v.id] {
		return v.leftover()
	}
	if ready := meta.FindStatusCondition(p.Status.Conditions, api.ConditionReady); ready == nil {
		return Recovering, "the controller has yet to see it", nil
	} else if !p.DataAtHand() {
		return Recovering, "it is not Ready: " + strings.TrimSuffix(ready.Message, "."), nil
	}
	if st.released {
		if objects {
			r.tell(v.id, fmt.Sprintf("%v had been deleted, so it is retained with no owner. To use it, run: sluice recover %s --name NAMESPACE/NAME", v.name(), v.id))
		}
		return Recovered, "", nil
	}
	if why, err := side.unready(ctx); why != "" || err != nil {
		return Recovering, why, err
	}
	return Recovered, "", nil
}

// mayLackObjects is false of a placement whose objects the sidecars have yet to make, or have been deleted on purpose.
func (v *volume) mayLackObjects() bool {
	p, ref := v.placement, v.reference()
	restored, saved := p.Spec.PlacedFor != p.UID && len(p.Status.InSync) > 0, p.Spec.Recovery
	if v.named != nil {
		return restored || saved != nil
	}
	return saved != nil && !saved.Released && (restored || ref == nil || ref.UID == "" || v.isSnapshot())
}

func (v *volume) leftover() (State, string, error) {
	for _, image := range v.entry("", "").Images {
		if image.Role == InSync {
			return Recoverable, fmt.Sprintf("its member on %s is not yet among its replicas, as that backend %s", image.Backend, cmp.Or(v.whyAway(image.Backend), "has just come")), nil
		}
	}
	if len(v.images) == 0 {
		return "", "", nil
	}
	why := "the cluster has it, and uses none of these images"
	if !slices.ContainsFunc(v.images, v.forked) {
		return Leftover, fmt.Sprintf("%s. To free their space, run: sluice recover --erase %s", why, v.id), nil
	}
	for _, o := range filter(v.images, v.forked) {
		why += fmt.Sprintf(". The fork %s, in %s on %s, may hold writes that the volume lacks", o.Name, o.Status.Path, cmp.Or(o.Status.Node, o.Status.Backend))
	}
	return Leftover, why + ". Read what you want with `sluice export`. To free an image's space, name it: sluice recover --erase IMAGE", nil
}

func (r *run) rebuild(ctx context.Context, v *volume) (State, string, error) {
	if state, why := v.unwanted(); state != "" {
		return state, why, nil
	}
	if from := v.options().From; from != "" && !slices.ContainsFunc(v.images, func(o *api.OrphanedImage) bool { return o.Status.Backend == from }) {
		return "", "", refusal("backend %s has no image of it; --from takes one of %s", from, backendsOf(v.replicas()))
	}
	h := v.history()
	if state, why := v.undecided(h); state != "" {
		return state, why, nil
	}
	p := v.rebuilt(h)
	record := func() error {
		if v.options().AcceptLoss && len(h.away()) > 0 {
			r.tell(v.id, lossOf(v, h.away()))
		} else if h.doubt != "" {
			r.tell(v.id, fmt.Sprintf("it goes on from the replica on %s, though %s", h.members()[0].Backend, h.doubt))
		}
		return r.makePlacement(ctx, v, h, p)
	}
	side, st := r.sideOf(v, p.Spec), standing{holder: true, released: true}
	if v.placement != nil {
		side = r.sideOf(v, v.placement.Spec)
	}
	if v.name().Name != "" {
		var err error
		if st, err = side.standing(ctx); err != nil {
			return "", "", err
		}
	}
	if r.acts && (st.taken == "" || st.empty) {
		r.touched[v.id] = true
		if done, err := r.keepLosers(ctx, v, h); !done || err != nil {
			return Recovering, "a replica is being set aside", err
		}
	}
	state, why, err := r.finish(ctx, v, side, st, record)
	if away := h.away(); state == Recoverable && len(away) > 0 {
		why = fmt.Sprintf("it will wait for its member on %s", v.absentees(away))
	}
	return state, why, err
}

// finish makes what a side lacks, and calls record, if that is not nil, to make the placement.
func (r *run) finish(ctx context.Context, v *volume, side side, st standing, record func() error) (State, string, error) {
	name, kind := v.name(), "claim"
	if v.isSnapshot() {
		kind = "VolumeSnapshot"
	}
	key := kind + " " + name.String()
	if other := r.names[key]; !st.released && !st.named && st.taken == "" && other != "" && other != v.id {
		st.taken = "goes to " + other + ", which had it later"
	} else if !st.released && other == "" {
		r.names[key] = v.id
	}
	elsewhere := fmt.Sprintf("Or give this one another name: sluice recover %s --name NAMESPACE/NAME", v.id)
	if st.taken != "" && (!st.empty || !r.acts) {
		return NameTaken, fmt.Sprintf("the %s %s. If that is not wanted, delete it and run this again. %s", key, st.taken, elsewhere), nil
	}
	if !r.acts {
		return Recoverable, "", nil
	}
	r.touched[v.id] = true
	var steps []func() error
	if record != nil {
		steps = append(steps, record)
	}
	if !st.holder || !st.named && !st.released {
		// The snapshotter asks for a content's snapshot at once. Nothing would say that a released one's is missing.
		reserve := func() error { return side.reserve(ctx) }
		if v.isSnapshot() && !st.released {
			steps = append(steps, reserve)
		} else {
			steps = slices.Insert(steps, 0, reserve)
		}
	}
	if !st.released && !st.named && st.taken == "" {
		steps = append(steps, func() error { return r.makeNamespace(ctx, name.Namespace) }, func() error { return side.bind(ctx) })
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return "", "", err
		}
	}
	if st.taken == "" || st.mayBind {
		return Recovering, "its objects have been made, and have yet to be bound", nil
	}
	return NameTaken, fmt.Sprintf("the %s %s. The data is back, and kept for the next claim of that name. "+
		"Delete that claim, or its QoSVolume if it came from one, and let whatever made it make it again or run this again. %s", key, st.taken, elsewhere), nil
}

func (r *run) makeNamespace(ctx context.Context, name string) error {
	if namespace, err := kube.Find[corev1.Namespace](ctx, r.Cluster, types.NamespacedName{Name: name}); namespace != nil || err != nil {
		return err
	}
	err := r.Writer.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}})
	if err == nil {
		r.note("made the namespace %s", name)
	}
	return err
}

// doubt sees to a volume that waits to hear from replicas that are away.
func (r *run) doubt(ctx context.Context, v *volume, away []api.Member, membersAtHand int) (State, string, error) {
	why := fmt.Sprintf("its newest data may be on %s. It goes on by itself once that is back", v.absentees(away))
	switch {
	case membersAtHand == 0:
		return Waiting, why + ". No member is at hand to go on with. `sluice export` can read an older replica", nil
	case !v.options().AcceptLoss:
		return Waiting, fmt.Sprintf("%s. If it is gone for good, give up the writes that only it had with: sluice recover %s --accept-loss", why, v.id), nil
	}
	r.tell(v.id, lossOf(v, away))
	return Recovering, "it has just been told to go on", r.changeStatus(ctx, v.id, v.acceptLoss)
}

func lossOf(v *volume, away []api.Member) string {
	return fmt.Sprintf("it goes on without its replica on %s. Any writes that only that had are lost to it. "+
		"If it returns with some, it is kept under set-aside", v.absentees(away))
}

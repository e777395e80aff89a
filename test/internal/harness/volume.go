//go:build cluster

package harness

import (
	"fmt"
	"path"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Volume is a QoSVolume and the claim of the same name.
type Volume struct {
	*Namespace
	Name  string
	block bool
	// id is the placement's name, remembered for when the API server is down.
	id string
}

// Request makes a QoSVolume from the YAML of its spec, confined to the backends.
func (ns *Namespace) Request(name, spec string, backends []Backend) *Volume {
	ns.t.Helper()
	v := &Volume{Namespace: ns, Name: name}
	object := v.Object()
	Decode(ns.t, spec, &object.Spec)
	object.Spec.BackendSelector = selector(backends)
	Create(ns.t, object)
	v.block = object.Spec.VolumeMode == corev1.PersistentVolumeBlock
	return v
}

// Volume is Request, and then waits until the volume is ready.
func (ns *Namespace) Volume(name, spec string, backends []Backend) *Volume {
	ns.t.Helper()
	v := ns.Request(name, spec, backends)
	v.Await(True(api.ConditionReady))
	v.ID()
	return v
}

// Claim makes a plain PersistentVolumeClaim for a filesystem. It is ReadWriteOnce unless modes are given.
func (ns *Namespace) Claim(name, class, size string, modes ...corev1.PersistentVolumeAccessMode) *Volume {
	ns.t.Helper()
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: ns.Name, Name: name}}
	Decode(ns.t, fmt.Sprintf("{storageClassName: %s, accessModes: [ReadWriteOnce], resources: {requests: {storage: %s}}}",
		class, size), &claim.Spec)
	if len(modes) > 0 {
		claim.Spec.AccessModes = modes
	}
	Create(ns.t, claim)
	return &Volume{Namespace: ns, Name: name}
}

// Object is a QoSVolume with only the name filled in.
func (v *Volume) Object() *api.QoSVolume {
	return &api.QoSVolume{ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace.Name, Name: v.Name}}
}

// Get reads the QoSVolume.
func (v *Volume) Get() *api.QoSVolume {
	v.t.Helper()
	object, err := TryGet[api.QoSVolume](v.Namespace.Name, v.Name)
	Must(v.t, err)
	return object
}

// Await waits for a condition of the QoSVolume, and returns it.
func (v *Volume) Await(want metav1.Condition) metav1.Condition {
	v.t.Helper()
	return awaitCondition(v.t, "volume "+v.Name, func() ([]metav1.Condition, error) {
		object, err := TryGet[api.QoSVolume](v.Namespace.Name, v.Name)
		return object.Status.Conditions, err
	}, want)
}

// ID waits until the claim is bound, and returns the name of the placement.
func (v *Volume) ID() string {
	v.t.Helper()
	if v.id == "" {
		Await(v.t, "volume "+v.Name+" to be bound", func() error {
			object, err := TryGet[api.QoSVolume](v.Namespace.Name, v.Name)
			if v.id = object.Status.Placement; err == nil && v.id == "" {
				return fmt.Errorf("its conditions are %v", object.Status.Conditions)
			}
			return err
		})
	}
	return v.id
}

// Placement reads the VolumePlacement.
func (v *Volume) Placement() *api.VolumePlacement {
	v.t.Helper()
	placement, err := TryGet[api.VolumePlacement]("", v.ID())
	Must(v.t, err)
	return placement
}

// InSync names the backends of the in-sync set, in order.
func (v *Volume) InSync() []string {
	v.t.Helper()
	var names []string
	for _, member := range v.Placement().Status.InSync {
		names = append(names, member.Backend)
	}
	slices.Sort(names)
	return names
}

// AwaitInSync waits until the in-sync set is exactly these backends.
func (v *Volume) AwaitInSync(backends []Backend) {
	v.t.Helper()
	var want []string
	for _, b := range backends {
		want = append(want, b.Name)
	}
	slices.Sort(want)
	Await(v.t, fmt.Sprintf("the in-sync set of %s to be %v", v.Name, want), func() error {
		if got := v.InSync(); !slices.Equal(got, want) {
			return fmt.Errorf("it is %v", got)
		}
		return nil
	})
}

// AwaitDetached waits until no node holds the volume.
func (v *Volume) AwaitDetached() {
	v.t.Helper()
	Await(v.t, "volume "+v.Name+" to be detached", func() error {
		if holder := v.Placement().Status.Holder; holder != nil {
			return fmt.Errorf("its holder is %v", *holder)
		}
		return nil
	})
}

// ReplicaDir is the folder of the volume's replica, as the backend's node sees it.
func (v *Volume) ReplicaDir(b Backend) string {
	return path.Join(b.Path, "replicas", v.ID())
}

// Image is the replica's data, as the backend's node sees it.
func (v *Volume) Image(b Backend) string {
	return path.Join(v.ReplicaDir(b), "data.img")
}

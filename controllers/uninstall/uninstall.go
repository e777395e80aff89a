// Package uninstall removes what Sluice has made while it ran, and its CRDs. It touches no volume.
package uninstall

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/shelf"
)

// purposeOf names what a placement was made for, or is empty if that is not known.
func purposeOf(p *api.VolumePlacement) string {
	switch snapshot := p.Spec.Snapshot; {
	case p.Spec.Claim != nil:
		return "claim " + p.ClaimKey().String()
	case snapshot == nil:
		return ""
	case snapshot.Name == "":
		return "a snapshot"
	default:
		return fmt.Sprintf("volumesnapshot %s/%s", snapshot.Namespace, snapshot.Name)
	}
}

const (
	controllerDeployment = "sluice-controller"
	agentDaemonSet       = "sluice-agent"
	provisionerLease     = "csi-sluice-dev"
	resizerLease         = "external-resizer-csi-sluice-dev"
	snapshotterLease     = "external-snapshotter-leader-csi-sluice-dev"
	// stopTimeout bounds each wait for something to end. A pod on a dead node never does.
	stopTimeout = 40 * time.Second
)

var errVolumesExist = errors.New("cannot uninstall while volumes exist")

// Run removes what Sluice has made while it ran, and its CRDs, so that
// deleting the chart's objects leaves nothing. While any volume exists it
// changes nothing, and returns an error that lists them. It can be repeated.
func Run(ctx context.Context, config *rest.Config, namespace string) error {
	c, err := kube.NewClient(config)
	if err != nil {
		return err
	}
	return uninstaller{c, namespace}.run(ctx)
}

func (u uninstaller) run(ctx context.Context) error {
	for _, step := range []func(context.Context) error{
		u.checkNoVolumes, u.stopController, u.deleteBackends, u.stopAgents, u.deleteOwnObjects, u.deleteCRDs,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

type uninstaller struct {
	client.Client
	namespace string
}

// checkNoVolumes gives volumes that are being deleted the time to go.
func (u uninstaller) checkNoVolumes(ctx context.Context) error {
	var names []string
	err := wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, stopTimeout, true, func(ctx context.Context) (bool, error) {
		all, going, err := u.volumes(ctx)
		if err == nil {
			names = all
		}
		return len(all) == 0 || going < len(all), err
	})
	if len(names) == 0 {
		return err
	}
	const listed = 50
	if more := len(names) - listed; more > 0 {
		names = append(names[:listed], fmt.Sprintf("and %d more", more))
	}
	return fmt.Errorf("%w. Nothing was removed. Delete these, with their claims or VolumeSnapshots, and try again:\n  %s",
		errVolumesExist, strings.Join(names, "\n  "))
}

// volumes names everything that stands in the way, and counts those that are on their way out.
func (u uninstaller) volumes(ctx context.Context) (names []string, going int, err error) {
	var volumes api.QoSVolumeList
	var placements api.VolumePlacementList
	var persistent corev1.PersistentVolumeList
	if err := errors.Join(kube.IgnoreGone(u.List(ctx, &volumes)), kube.IgnoreGone(u.List(ctx, &placements)), u.List(ctx, &persistent)); err != nil {
		return nil, 0, fmt.Errorf("listing volumes: %w", err)
	}
	add := func(name string, leaving bool) {
		if leaving {
			name += ", being deleted"
			going++
		}
		names = append(names, name)
	}
	released := map[string]bool{}
	for _, pv := range persistent.Items {
		if handle := index.HandleOf(&pv); handle != "" {
			released[handle] = pv.Status.Phase == corev1.VolumeReleased && pv.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimDelete
			add("persistentvolume "+pv.Name, released[handle] || kube.Deleting(&pv))
		}
	}
	for _, v := range volumes.Items {
		add(fmt.Sprintf("qosvolume %s/%s", v.Namespace, v.Name), kube.Deleting(&v))
	}
	for _, p := range placements.Items {
		name := "volumeplacement " + p.Name
		if purpose := purposeOf(&p); purpose != "" {
			name += " (" + purpose + ")"
		}
		add(name, kube.Deleting(&p) || released[p.Name])
	}
	var caches api.CachePlacementList
	if err := u.List(ctx, &caches); kube.IgnoreGone(err) != nil {
		return nil, 0, fmt.Errorf("listing caches: %w", err)
	}
	for _, c := range caches.Items {
		add("cacheplacement "+c.Name, kube.Deleting(&c))
	}
	var workflows api.WorkflowList
	if err := u.List(ctx, &workflows); kube.IgnoreGone(err) != nil {
		return nil, 0, fmt.Errorf("listing workflows: %w", err)
	}
	for _, w := range workflows.Items {
		add(fmt.Sprintf("workflow %s/%s", w.Namespace, w.Name), kube.Deleting(&w))
	}
	shelved, err := shelf.Shelf{Live: u, Writer: u, Namespace: u.namespace}.List(ctx)
	if err != nil {
		return nil, 0, err
	}
	for _, entry := range shelved {
		if entry.Kind() == shelf.Placements {
			add("volumeplacement "+entry.Name()+", which waits for its CRD", false)
		}
	}
	slices.Sort(names)
	return names, going, nil
}

// stopController stops what would make backends and Secrets again, and starts it
// again if it took on a volume at the last moment.
func (u uninstaller) stopController(ctx context.Context) error {
	deployment, err := kube.Find[appsv1.Deployment](ctx, u, client.ObjectKey{Namespace: u.namespace, Name: controllerDeployment})
	if err != nil || deployment == nil {
		return err
	}
	replicas := *deployment.Spec.Replicas
	scale := func(n int32) error {
		return u.Patch(ctx, deployment, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"replicas":%d}}`, n)))
	}
	if err := scale(0); err != nil {
		return fmt.Errorf("stopping the controller: %w", err)
	}
	if err = u.awaitPodsGone(ctx, "controller"); err == nil {
		err = u.checkNoVolumes(ctx)
	}
	if err != nil {
		return errors.Join(err, scale(replicas))
	}
	return nil
}

// deleteBackends runs while the agents do, so that they release the folders.
func (u uninstaller) deleteBackends(ctx context.Context) error {
	return retry.RetryOnConflict(retry.DefaultRetry, func() error {
		var backends api.StorageBackendList
		if err := u.List(ctx, &backends); err != nil {
			return kube.IgnoreGone(err)
		}
		for _, b := range backends.Items {
			err := kube.RemoveFinalizer(ctx, u, &b)
			if err == nil {
				err = u.Delete(ctx, &b)
			}
			if kube.IgnoreGone(err) != nil {
				return fmt.Errorf("deleting backend %s: %w", b.Name, err)
			}
		}
		return nil
	})
}

// stopAgents stops what would make the agents' Leases again.
func (u uninstaller) stopAgents(ctx context.Context) error {
	if err := u.Delete(ctx, &appsv1.DaemonSet{ObjectMeta: u.own(agentDaemonSet)}); kube.IgnoreGone(err) != nil {
		return fmt.Errorf("stopping the agents: %w", err)
	}
	return u.awaitPodsGone(ctx, "agent")
}

func (u uninstaller) awaitPodsGone(ctx context.Context, component string) error {
	err := wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, stopTimeout, true, func(context.Context) (bool, error) {
		var pods corev1.PodList
		err := u.List(ctx, &pods, client.InNamespace(u.namespace), client.MatchingLabels(kube.ComponentLabels(component)),
			client.MatchingLabels{"app.kubernetes.io/name": "sluice"})
		return len(pods.Items) == 0, err
	})
	if wait.Interrupted(err) {
		return ctx.Err()
	}
	return err
}

func (u uninstaller) deleteOwnObjects(ctx context.Context) error {
	return errors.Join(
		u.DeleteAllOf(ctx, &corev1.ConfigMap{}, client.InNamespace(u.namespace), client.HasLabels{shelf.Label}),
		u.DeleteAllOf(ctx, &coordinationv1.Lease{}, client.InNamespace(u.namespace), client.MatchingLabels(kube.ComponentLabels("agent"))),
		u.DeleteAllOf(ctx, &coordinationv1.Lease{}, client.InNamespace(u.namespace), client.MatchingLabels(ownership.Labels())),
		kube.IgnoreGone(u.Delete(ctx, &coordinationv1.Lease{ObjectMeta: u.own(provisionerLease)})),
		kube.IgnoreGone(u.Delete(ctx, &coordinationv1.Lease{ObjectMeta: u.own(resizerLease)})),
		kube.IgnoreGone(u.Delete(ctx, &coordinationv1.Lease{ObjectMeta: u.own(snapshotterLease)})),
		kube.IgnoreGone(u.Delete(ctx, &corev1.Secret{ObjectMeta: u.own(certificates.AuthoritySecret)})),
		kube.IgnoreGone(u.Delete(ctx, &corev1.Secret{ObjectMeta: u.own(certificates.AgentSecret)})),
		kube.IgnoreGone(u.Delete(ctx, &corev1.Secret{ObjectMeta: u.own(bucketkeys.SecretName)})),
		kube.IgnoreGone(u.Delete(ctx, &corev1.Secret{ObjectMeta: u.own(bucketkeys.SharedSecretName)})),
	)
}

// deleteCRDs is done here and not by Helm, which would also do it when told to
// skip the check, and leave them waiting for a controller that has gone.
func (u uninstaller) deleteCRDs(ctx context.Context) error {
	for _, plural := range []string{"workflows", "cacheplacements", "homeservers", "nodeidentities", "orphanedimages", "qosquotas", "qosvolumes", "volumeplacements", "storagebackends"} {
		crd := &unstructured.Unstructured{}
		crd.SetAPIVersion("apiextensions.k8s.io/v1")
		crd.SetKind("CustomResourceDefinition")
		crd.SetName(plural + "." + api.GroupVersion.Group)
		if err := u.Delete(ctx, crd); kube.IgnoreGone(err) != nil {
			return fmt.Errorf("deleting the CRD %s: %w", crd.GetName(), err)
		}
	}
	return nil
}

func (u uninstaller) own(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: u.namespace, Name: name}
}

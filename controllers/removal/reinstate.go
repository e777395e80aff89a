package removal

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/config"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/shelf"
)

const (
	// missedLooks is how many looks in a row must miss a CRD before it is made.
	// That leaves an installer the time to make it, and an uninstaller to end the controller.
	missedLooks = 5
)

// Reinstater makes Sluice's CRDs again, and then what was shelved when they went.
//
// A CRD that was deleted while no controller ran waits for its objects' finalizers.
// Installing again cannot end that: it finds the CRD there, and starts the controller,
// which lets the objects go, and the CRD with them.
//
// It needs no cache, so it works while the reconcilers wait for their kinds. Every replica runs one.
type Reinstater struct {
	kube.Cluster
	discovery *discovery.DiscoveryClient
	// definitions are this build's, and missed counts the looks that have not found each.
	definitions []*unstructured.Unstructured
	missed      map[string]int
}

// With server-side apply, even the right to create can be given by name.
//
// +kubebuilder:rbac:groups=apiextensions.k8s.io,resources=customresourcedefinitions,verbs=get
// +kubebuilder:rbac:groups=apiextensions.k8s.io,resources=customresourcedefinitions,resourceNames=cacheplacements.storage.sluice.dev;homeservers.storage.sluice.dev;nodeidentities.storage.sluice.dev;orphanedimages.storage.sluice.dev;qosquotas.storage.sluice.dev;qosvolumes.storage.sluice.dev;storagebackends.storage.sluice.dev;volumeplacements.storage.sluice.dev;workflows.storage.sluice.dev,verbs=create;patch
// +kubebuilder:rbac:groups=storage.k8s.io,resources=csidrivers,resourceNames=csi.sluice.dev,verbs=get
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=volumeplacements,verbs=patch

// NewReinstater makes no request.
func NewReinstater(server *rest.Config, namespace string) (*Reinstater, error) {
	c, errClient := kube.NewClient(server)
	served, errDiscovery := discovery.NewDiscoveryClientForConfig(server)
	definitions, err := CRDs()
	return &Reinstater{kube.Cluster{Client: c, Live: c, Namespace: namespace}, served, definitions, map[string]int{}}, errors.Join(errClient, errDiscovery, err)
}

// CRDs are those that this build was made with.
func CRDs() (definitions []*unstructured.Unstructured, err error) {
	paths, err := fs.Glob(config.CRDs, "crd/*.yaml")
	for _, path := range paths {
		crd := &unstructured.Unstructured{}
		text, errRead := config.CRDs.ReadFile(path)
		err = errors.Join(err, errRead, yaml.Unmarshal(text, crd))
		definitions = append(definitions, crd)
	}
	return definitions, err
}

// Run looks for what is missing until ctx ends.
func (r *Reinstater) Run(ctx context.Context, every time.Duration) {
	wait.UntilWithContext(ctx, func(ctx context.Context) {
		if err := errors.Join(r.defineMissing(ctx), r.unshelveAll(ctx)); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot yet see to it that Sluice's CRDs and their objects exist")
		}
	}, every)
}

func (r *Reinstater) defineMissing(ctx context.Context) error {
	var served metav1.APIResourceList
	err := r.discovery.RESTClient().Get().AbsPath("apis", api.GroupVersion.String()).Do(ctx).Into(&served)
	if err = client.IgnoreNotFound(err); err != nil {
		return err
	}
	for _, crd := range r.definitions {
		name := crd.GetName()
		if slices.ContainsFunc(served.APIResources, func(kind metav1.APIResource) bool { return kind.Name+"."+api.GroupVersion.Group == name }) {
			delete(r.missed, name)
		} else if r.missed[name]++; r.missed[name] >= missedLooks {
			err = errors.Join(err, r.define(ctx, crd.DeepCopy()))
		}
	}
	return err
}

// define makes a CRD as its installer would have, so that the next upgrade takes it for
// its own. The chart's CSIDriver says who that is, and that Sluice is still installed.
func (r *Reinstater) define(ctx context.Context, crd *unstructured.Unstructured) error {
	driver, err := kube.Find[storagev1.CSIDriver](ctx, r, kube.Named(api.DriverName))
	if driver == nil || kube.Deleting(driver) {
		return err
	}
	if existing, err := crds.Name(crd.GetName()).Get(ctx, r); existing != nil || err != nil {
		return err
	}
	const managedBy = "app.kubernetes.io/managed-by"
	crd.SetLabels(map[string]string{"app.kubernetes.io/name": "sluice", managedBy: driver.Labels[managedBy]})
	annotations := map[string]string{"helm.sh/resource-policy": "keep"}
	for key, value := range driver.Annotations {
		if strings.HasPrefix(key, "meta.helm.sh/") {
			annotations[key] = value
		}
	}
	crd.SetAnnotations(annotations)
	// An installer that applies on the server's side would find a conflict with any other manager.
	manager := "sluice-controller"
	for _, fields := range driver.ManagedFields {
		if fields.FieldsV1 != nil && strings.Contains(fields.FieldsV1.String(), "f:attachRequired") {
			manager = fields.Manager
		}
	}
	if err := r.Apply(ctx, client.ApplyConfigurationFromUnstructured(crd), client.FieldOwner(manager)); err != nil {
		return fmt.Errorf("making the CRD %s again: %w", crd.GetName(), err)
	}
	log.FromContext(ctx).Info("Made a CRD again that had been deleted", "name", crd.GetName())
	return nil
}

// unshelveAll takes the backends first, so that no placement finds its own missing.
func (r *Reinstater) unshelveAll(ctx context.Context) error {
	entries, err := shelf.Of(r.Cluster).List(ctx)
	if err != nil {
		return err
	}
	for _, step := range []struct {
		kind shelf.Kind
		crd  crds.Name
	}{{shelf.Backends, crds.StorageBackends}, {shelf.Placements, crds.VolumePlacements}} {
		due := slices.DeleteFunc(slices.Clone(entries), func(entry shelf.Entry) bool { return entry.Kind() != step.kind })
		if len(due) == 0 {
			continue
		}
		if crd, errCRD := step.crd.Get(ctx, r); crd == nil || kube.Deleting(crd) {
			return errors.Join(err, errCRD)
		}
		for _, entry := range due {
			err = errors.Join(err, unshelve(ctx, r.Cluster, entry))
		}
	}
	return err
}

package recovery

import (
	"context"
	"errors"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/dynamic/dynamicinformer"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/snapshots"
)

const contentsByHandle = "handle"

// snapshotWatch asks for a reconcile of a snapshot's placement when its VolumeSnapshot or its content
// changes. Those kinds may come and go with their CRDs, which the manager's cache would not outlast.
type snapshotWatch struct {
	contents, snapshots toolscache.SharedIndexInformer
}

// +kubebuilder:rbac:groups=snapshot.storage.k8s.io,resources=volumesnapshotcontents;volumesnapshots,verbs=get;list;watch
// +kubebuilder:rbac:groups=apiextensions.k8s.io,resources=customresourcedefinitions,resourceNames=volumesnapshots.snapshot.storage.k8s.io,verbs=get

func newSnapshotWatch(mgr manager.Manager) (*snapshotWatch, error) {
	c, err := dynamic.NewForConfigAndClient(mgr.GetConfig(), mgr.GetHTTPClient())
	if err != nil {
		return nil, err
	}
	follow := func(resource string, indexers toolscache.Indexers) toolscache.SharedIndexInformer {
		informer := dynamicinformer.NewFilteredDynamicInformer(c, snapshots.GroupVersion.WithResource(resource), "", 0, indexers, nil).Informer()
		err = errors.Join(err, informer.SetTransform(cache.TransformStripManagedFields()), informer.SetWatchErrorHandlerWithContext(func(ctx context.Context, r *toolscache.Reflector, err error) {
			if kube.IgnoreGone(err) != nil {
				toolscache.DefaultWatchErrorHandler(ctx, r, err)
			}
		}))
		return informer
	}
	w := &snapshotWatch{snapshots: follow("volumesnapshots", nil), contents: follow("volumesnapshotcontents", toolscache.Indexers{
		contentsByHandle: func(item any) ([]string, error) { return index.UnlessEmpty(handleIn(item)), nil },
	})}
	return w, err
}

func handleIn(item any) string {
	if object, ok := item.(*unstructured.Unstructured); ok {
		if content, err := snapshots.Decode[snapshots.Content](object); err == nil {
			return content.Handle()
		}
	}
	return ""
}

// Start implements source.Source.
func (w *snapshotWatch) Start(ctx context.Context, q kube.Queue) error {
	follow := func(informer toolscache.SharedIndexInformer, contentOf func(item any) any) error {
		changed := func(item any) {
			if last, missed := item.(toolscache.DeletedFinalStateUnknown); missed {
				item = last.Obj
			}
			if handle := handleIn(contentOf(item)); handle != "" {
				q.Add(reconcile.Request{NamespacedName: kube.Named(handle)})
			}
		}
		_, err := informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{
			AddFunc: changed, DeleteFunc: changed, UpdateFunc: func(_, item any) { changed(item) },
		})
		go informer.RunWithContext(ctx)
		return err
	}
	return errors.Join(follow(w.contents, func(item any) any { return item }), follow(w.snapshots, func(item any) any {
		snapshot, _ := snapshots.Decode[snapshots.Snapshot](item.(*unstructured.Unstructured)) // It then names no content.
		content, _, _ := w.contents.GetStore().GetByKey(snapshot.Status.Content)
		return content
	}))
}

// saveSnapshot is saveVolume for a snapshot.
func (r *reconciler) saveSnapshot(ctx context.Context, p *api.VolumePlacement, saved *api.Recovery) error {
	items, err := r.snapshots.contents.GetIndexer().ByIndex(contentsByHandle, p.Name)
	if err != nil {
		return err
	}
	var contents []*snapshots.Content
	for _, item := range items {
		content, err := snapshots.Decode[snapshots.Content](item.(*unstructured.Unstructured))
		if err != nil {
			return err
		}
		contents = append(contents, content)
	}
	slices.SortFunc(contents, func(a, b *snapshots.Content) int { return strings.Compare(a.Name, b.Name) })
	for _, content := range contents {
		if err := r.saveContent(ctx, content, saved); err != nil || !saved.Released {
			return err
		}
	}
	return nil
}

func (r *reconciler) saveContent(ctx context.Context, content *snapshots.Content, saved *api.Recovery) error {
	ref := content.Spec.Snapshot
	if ref.UID == "" && saved.Snapshot != nil {
		// It is kept for a VolumeSnapshot that is yet to be bound.
		return nil
	}
	snapshot := snapshots.Blank(snapshots.SnapshotKind)
	if err := r.Live.Get(ctx, client.ObjectKey{Namespace: ref.Namespace, Name: ref.Name}, snapshot); kube.IgnoreGone(err) != nil {
		return err
	}
	meta, released := saveMeta(snapshot), snapshot.GetUID() == "" || snapshot.GetUID() != ref.UID || kube.Deleting(snapshot)
	if released {
		// Nobody has deleted one that went with its CRD.
		crd, err := crds.VolumeSnapshots.Get(ctx, r.Live)
		if err != nil {
			return err
		}
		meta = api.SavedMeta{Namespace: ref.Namespace, Name: ref.Name, UID: ref.UID}
		if was := saved.Snapshot; was != nil && was.UID == ref.UID {
			taken := crd == nil || kube.Deleting(crd) || snapshot.GetUID() != ref.UID && content.CreationTimestamp.Before(&crd.CreationTimestamp)
			meta, released = was.SavedMeta, saved.Released || !taken
		}
	}
	saved.Released = released
	saved.Snapshot = &api.SavedSnapshot{SavedMeta: meta, Content: saveMeta(content), Class: content.Spec.Class, DeletionPolicy: content.Spec.DeletionPolicy}
	return nil
}

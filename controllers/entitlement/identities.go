package entitlement

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/util/sets"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/controllers/certificates/pki"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/watch"
)

// checkAge is the pause between looks at a certificate that only time can make due.
const checkAge = 10 * time.Minute

// identities answers each NodeIdentity. That one's spec is its node's is the admission policy's doing.
type identities struct {
	kube.Cluster
	pods cache.Cache
	// secrets are followed one by one, since the controller may not list them all.
	secrets map[string]watch.Cache[*corev1.Secret]
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=nodeidentities,verbs=get;list;watch
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=nodeidentities/status,verbs=update
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,resourceNames=sluice-ca;sluice-agent-tls;sluice-bucket-keys,verbs=list;watch
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=list;watch

func (r *identities) addTo(ctx context.Context, mgr manager.Manager) error {
	core, err := typedcorev1.NewForConfigAndClient(mgr.GetConfig(), mgr.GetHTTPClient())
	if err != nil {
		return err
	}
	b := builder.ControllerManagedBy(mgr).
		For(&api.NodeIdentity{}).
		Watches(&api.VolumePlacement{}, wakeNodes(func(_ context.Context, p *api.VolumePlacement) []string { return bucketUsers(p) }),
			builder.WithPredicates(kube.OnChange(func(p *api.VolumePlacement) [2][]string { return [2][]string{bucketUsers(p), bucketsOf(p)} }))).
		Watches(&api.CachePlacement{}, wakeNodes(r.concernedBy),
			builder.WithPredicates(kube.OnChange(func(c *api.CachePlacement) []string { return append(shareNodes(c), string(c.Status.HomeUID)) }))).
		WatchesRawSource(source.Kind[client.Object](r.pods, &corev1.Pod{}, wakeNodes(func(_ context.Context, pod *corev1.Pod) []string { return nodeOfHomeUser(pod) })))
	r.secrets = map[string]watch.Cache[*corev1.Secret]{}
	for _, name := range []string{certificates.AuthoritySecret, certificates.AgentSecret, bucketkeys.SecretName} {
		r.secrets[name] = watch.Secret(core.RESTClient(), r.Namespace, name)
		b = b.WatchesRawSource(r.wakeAllAt(r.secrets[name]))
	}
	return errors.Join(index.Add(ctx, mgr, bucketVolumesByNode, cachesByNode), r.WhileLeading(b, 4, kube.Each(r, r.reconcile), &api.NodeIdentityList{}))
}

// wakeNodes wakes those that an object names, before its change or after.
func wakeNodes[T client.Object](nodes func(context.Context, T) []string) handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []reconcile.Request {
		return kube.Requests(nodes(ctx, o.(T))...)
	})
}

func (r *identities) wakeAllAt(secret watch.Cache[*corev1.Secret]) source.Func {
	return func(ctx context.Context, q kube.Queue) error {
		go func() {
			err := secret.Run(ctx, func(string) {
				requests, _ := r.RequestsFor(ctx, &api.NodeIdentityList{}) // A cache that has started does not fail.
				for _, request := range requests {
					q.Add(request)
				}
			})
			if err != nil {
				log.FromContext(ctx).Error(err, "Cannot follow a Secret")
			}
		}()
		return nil
	}
}

// secret is nil while there is none.
func (r *identities) secret(name string) *corev1.Secret {
	return r.secrets[name].Get(r.Namespace + "/" + name)
}

func (r *identities) reconcile(ctx context.Context, o *api.NodeIdentity) (time.Duration, error) {
	before := o.Status.DeepCopy()
	if err := r.certify(o, time.Now()); err != nil {
		return 0, fmt.Errorf("certifying node %s: %w", o.Name, err)
	}
	if err := r.provide(ctx, o); err != nil {
		return 0, fmt.Errorf("giving node %s its keys: %w", o.Name, err)
	}
	if equality.Semantic.DeepEqual(before, &o.Status) {
		return checkAge, nil
	}
	return checkAge, r.Status().Update(ctx, o)
}

// provide gives a node what it needs now, and takes the rest away.
func (r *identities) provide(ctx context.Context, o *api.NodeIdentity) error {
	n, err := r.needsOf(ctx, o.Name)
	if err != nil {
		return err
	}
	o.Status.Caches = sets.List(n.caches)
	secret, had := r.secret(bucketkeys.SecretName), o.Status.BucketKeys
	switch {
	case len(n.keys) == 0:
		o.Status.BucketKeys = nil
	case secret != nil:
		due := &api.SealedKeys{Names: sets.List(n.keys), Version: fmt.Sprintf("%s/%s/%d", secret.UID, secret.ResourceVersion, o.Generation)}
		// No two sealings are alike, so one is made only when there is cause.
		if had == nil || had.Version != due.Version || !slices.Equal(had.Names, due.Names) {
			due.Sealed, err = bucketkeys.Seal(secret, due.Names, o.Spec.SealingKey)
			o.Status.BucketKeys = due
		}
	}
	return err
}

// certify leaves all as it is while the authority is being made. That brings another call.
func (r *identities) certify(o *api.NodeIdentity, now time.Time) error {
	authority, agents := r.secret(certificates.AuthoritySecret), r.secret(certificates.AgentSecret)
	if authority == nil || agents == nil {
		return nil
	}
	issuer, trust, unready := certificates.Issuer(authority, agents)
	if unready != nil {
		return nil
	}
	issued := pki.Parse([]byte(o.Status.Certificate))
	if !pki.Certifies(issued, o.Name, o.Spec.PublicKey) {
		text, err := issuer.IssueNode(now, o.Name, o.Spec.PublicKey)
		if err != nil {
			return err
		}
		o.Status.Certificate, issued = string(text), pki.Parse(text)
	}
	o.Status.Authorities, o.Status.Expires, o.Status.Renew = string(trust), kube.Stamp(issued.NotAfter), issuer.Due(now, issued)
	return nil
}

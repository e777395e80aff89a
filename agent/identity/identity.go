// Package identity makes this node's key, has the controller certify it, and opens the keys of buckets that are sealed for it. It writes the spec of the
// node's NodeIdentity, and one file, with which a restarted agent needs nothing from the API server.
package identity

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/durable"
	"github.com/sluice-storage/sluice/internal/watch"
	"github.com/sluice-storage/sluice/internal/workloop"
)

const apiTimeout = 10 * time.Second

// Config sets up an Identity.
type Config struct {
	Node string
	// File outlives the process and the node's power.
	File string
	// Client must not read from a cache.
	Client client.Client
	Source watch.Source
	Log    *slog.Logger
}

// Identity is this node's. It is safe for concurrent use.
type Identity struct {
	Config
	object  watch.Cache[*api.NodeIdentity]
	current atomic.Pointer[wire.Identity]
	buckets atomic.Pointer[corev1.Secret]

	keysChanged func()

	// The rest is the loop's. certified are the keys in use, and offered those that are to follow. Either may be nil.
	certified, offered *keys
	// saved is the part of the file that can change.
	saved [2]string
}

// Open makes no request. If the file cannot be used, the node gets a new key.
func Open(config Config) *Identity {
	i := &Identity{Config: config, object: config.Source.Identity(config.Node)}
	s, found, err := durable.ReadJSON[stored](i.File, stamp)
	// The disk may have come from another node.
	if found && s.Node == i.Node {
		var parsed *wire.Identity
		if parsed, err = s.parse(); err == nil {
			i.certified, i.saved = &s.keys, [2]string{s.Certificate, s.Authorities}
			i.current.Store(parsed)
		}
	}
	if err != nil {
		i.Log.Warn("cannot use the node's stored certificate; asking for another", "error", err)
	}
	return i
}

// Current is nil until the node has a certificate.
func (i *Identity) Current() *wire.Identity { return i.current.Load() }

// BucketKeys has those entries of the Secret bucketkeys.SecretName that the node needs. It is nil if there are none.
func (i *Identity) BucketKeys() *corev1.Secret { return i.buckets.Load() }

// Run keeps the certificate fresh until ctx ends. It calls keysChanged, which must not block, when BucketKeys has.
func (i *Identity) Run(ctx context.Context, keysChanged func()) error {
	i.keysChanged = keysChanged
	loop := workloop.New(i.Log.With("loop", "identity"))
	loop.Add(i.Node)
	ended := make(chan struct{})
	go func() { loop.Run(ctx, 1, i.reconcile); close(ended) }()
	err := i.object.Run(ctx, loop.Add)
	if err == nil {
		<-ended
	}
	return err
}

func (i *Identity) reconcile(ctx context.Context, _ string) (time.Duration, error) {
	if !i.object.Synced() {
		return 50 * time.Millisecond, nil
	}
	o := i.object.Get(i.Node)
	for _, k := range []*keys{i.offered, i.certified} {
		if !k.offeredIn(o) {
			continue
		}
		answer := stored{Stamp: stamp, Node: i.Node, keys: *k, Certificate: o.Status.Certificate, Authorities: o.Status.Authorities}
		parsed, unanswered := answer.parse()
		if unanswered != nil {
			return 0, nil
		}
		if k == i.offered {
			i.certified, i.offered = k, nil
			i.Log.Info("the node has a new certificate", "expires", parsed.Certificate.Leaf.NotAfter)
		}
		// A disk that is full must not keep the node from its peers.
		i.current.Store(parsed)
		if err := errors.Join(i.unseal(o.Status.BucketKeys, k), i.save(answer)); !o.Status.Renew {
			return 0, err
		}
	}
	return 0, i.offer(ctx, o)
}

func (i *Identity) unseal(given *api.SealedKeys, k *keys) (err error) {
	var opened *corev1.Secret
	if given != nil {
		if opened, err = bucketkeys.Unseal(given.Sealed, k.SealingKey); err != nil {
			return err
		}
	}
	if !reflect.DeepEqual(i.buckets.Swap(opened), opened) {
		i.keysChanged()
	}
	return nil
}

func (i *Identity) save(s stored) error {
	if now := [2]string{s.Certificate, s.Authorities}; now != i.saved {
		if err := durable.WriteJSON(i.File, s); err != nil {
			return fmt.Errorf("storing the node's certificate: %w", err)
		}
		i.saved = now
	}
	return nil
}

// offer asks for a certificate for new keys. The old ones serve meanwhile. o is nil if there is no object.
func (i *Identity) offer(ctx context.Context, o *api.NodeIdentity) error {
	if i.offered == nil {
		made, err := newKeys()
		if err != nil {
			return fmt.Errorf("making a key: %w", err)
		}
		i.offered = made
	}
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	if o != nil {
		changed := o.DeepCopy()
		changed.Spec = i.offered.Public
		return i.Client.Patch(ctx, changed, client.MergeFrom(o))
	}
	var node corev1.Node
	if err := i.Client.Get(ctx, client.ObjectKey{Name: i.Node}, &node); err != nil {
		return err
	}
	owner := metav1.OwnerReference{APIVersion: "v1", Kind: "Node", Name: node.Name, UID: node.UID}
	return client.IgnoreAlreadyExists(i.Client.Create(ctx, &api.NodeIdentity{
		ObjectMeta: metav1.ObjectMeta{Name: i.Node, OwnerReferences: []metav1.OwnerReference{owner}}, Spec: i.offered.Public,
	}))
}

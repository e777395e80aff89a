package agent_test

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// publish does as the controller does once it has tried some keys.
func publish(t *testing.T, name string, keys objectstore.Keys) {
	must(t, bucketkeys.Publish(t.Context(), kube.Cluster{Client: cluster, Live: cluster, Namespace: namespace}, name, bucketkeys.Encode(keys)))
}

// awaitKeys waits until root on the node can read these buckets' secret keys, and no others.
func (n *node) awaitKeys(want map[string]string) (sealed []byte) {
	n.t.Helper()
	eventually(n.t, n.name+" has the keys "+strings.Join(slices.Collect(maps.Keys(want)), ", "), func() bool {
		o, stored := n.awaitIdentity(nil)
		got := map[string]string{}
		if given := o.Status.BucketKeys; given != nil {
			part, err := bucketkeys.Unseal(given.Sealed, stored.SealingKey)
			must(n.t, err)
			for name := range part.Data {
				got[name] = bucketkeys.Credentials(part, name).Secret
			}
			sealed = given.Sealed
		}
		return maps.Equal(got, want)
	})
	return sealed
}

func TestANodeHasABucketsKeysOnlyWhileItNeedsThem(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	user, other := nodes[0], nodes[1]
	publish(t, "wanted", objectstore.Keys{ID: "id", Secret: "first"})
	publish(t, "unwanted", objectstore.Keys{ID: "id", Secret: "never"})
	v := newPlacement(t, func(p *api.VolumePlacement) {
		for _, backend := range []string{"wanted", "keyless"} {
			p.Spec.Replicas = append(p.Spec.Replicas, api.ReplicaLocation{Backend: backend, S3: &api.BucketReplica{Bucket: api.Bucket{Name: "data"}}})
		}
	})
	pod := user.schedule(v)
	sealed := user.awaitKeys(map[string]string{"wanted": "first", "keyless": ""})

	other.awaitKeys(nil)
	_, stored := other.awaitIdentity(nil)
	_, err := bucketkeys.Unseal(sealed, stored.SealingKey)
	refused(t, err, "not sealed for this node")
	token := newBearer(t, other.config.Kubernetes)
	for _, name := range []string{bucketkeys.SecretName, "sluice-ca", "sluice-agent-tls"} {
		refused(t, token.Get(t.Context(), client.ObjectKey{Namespace: namespace, Name: name}, &corev1.Secret{}), "cannot get")
		refused(t, token.List(t.Context(), &corev1.SecretList{}, client.InNamespace(namespace), client.MatchingFields{metav1.ObjectNameField: name}), "cannot list")
	}

	publish(t, "wanted", objectstore.Keys{ID: "id", Secret: "second"})
	user.awaitKeys(map[string]string{"wanted": "second", "keyless": ""})
	was, _ := user.awaitIdentity(nil)
	must(t, cluster.Delete(t.Context(), was))
	user.awaitIdentity(was)
	user.awaitKeys(map[string]string{"wanted": "second", "keyless": ""})
	must(t, cluster.Purge(pod))
	user.awaitKeys(nil)
}

// ping asks a node's cache service whether it has a cache.
func (p peer) ping(to *node, cache *api.CachePlacement) int {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
		return p.credentials.DialProtocol(ctx, address, "sluice-cache/1")
	}}
	answer, err := (&http.Client{Transport: transport}).Get("http://" + to.config.Address + "/" + string(cache.UID) + "/ping")
	must(p.t, err)
	_, err = io.Copy(io.Discard, answer.Body)
	must(p.t, err, answer.Body.Close())
	return answer.StatusCode
}

func TestACacheAndItsHomeAreForTheNodesThatHaveAUseForThem(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	sharer, user := nodes[0], nodes[1]
	cache, certificate := newCache(t, sharer, "db"), user.lendCertificate()
	selector := &metav1.LabelSelector{MatchLabels: map[string]string{corev1.LabelMetadataName: "default"}}
	home := &api.HomeServer{ObjectMeta: metav1.ObjectMeta{Name: cache.Spec.Home}, Spec: api.HomeServerSpec{
		S3:                api.S3{Bucket: api.Bucket{Endpoint: "http://127.0.0.1:1", Name: "data"}, SecretRef: api.SecretReference{Name: "absent"}},
		NamespaceSelector: selector, WriteNamespaceSelector: selector,
	}}
	must(t, cluster.Create(t.Context(), home))
	cache.Status.HomeUID = home.UID
	must(t, cluster.Status().Update(t.Context(), cache))
	publish(t, homes.SecretKey(home.Name), objectstore.Keys{ID: "id", Secret: "home"})
	keys := map[string]string{homes.SecretKey(home.Name): "home"}
	sharer.awaitKeys(keys)

	ticket, err := extract.Ticket{Home: home.Name}.Sign("made up")
	must(t, err)
	run := func(namespace, name string, source corev1.VolumeSource, env ...corev1.EnvVar) *corev1.Pod {
		pod := apitest.Pod(client.ObjectKey{Namespace: namespace, Name: user.name + name}, user.name, source)
		pod.Spec.Containers[0].Env = env
		must(t, cluster.Create(t.Context(), pod))
		return pod
	}
	mount := corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: api.CacheDriverName, VolumeAttributes: map[string]string{api.CacheAttribute: cache.Name}}}
	extraction := corev1.EnvVar{Name: extract.TicketVariable, Value: ticket}
	// That namespace may use neither, so this pod must make no difference below.
	run(namespace, "-stranger", mount, extraction)

	extractor := run("default", "-extractor", apitest.Claim("any"), extraction)
	user.awaitKeys(keys)
	if status := certificate.ping(sharer, cache); status != http.StatusUnauthorized {
		t.Errorf("a node with no use for the cache got %d", status)
	}
	must(t, cluster.Purge(extractor))
	user.awaitKeys(nil)

	reader := run("default", "-reader", mount)
	user.awaitKeys(keys)
	eventually(t, "the reader's node is served", func() bool { return certificate.ping(sharer, cache) == http.StatusOK })
	must(t, cluster.Purge(reader))
	user.awaitKeys(nil)
}

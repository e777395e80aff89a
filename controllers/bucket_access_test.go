package controllers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/batch/extract"
	"github.com/sluice-storage/sluice/batch/homes"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/s3test"
	"github.com/sluice-storage/sluice/internal/webidentity"
)

// handedKeys are those that the agents can have, under a backend's name or a home's key.
func (w *world) handedKeys(key string) objectstore.Keys {
	handed := secret(bucketkeys.SecretName)
	if server.Get(w.Context(), client.ObjectKeyFromObject(handed), handed) != nil {
		return objectstore.Keys{}
	}
	return bucketkeys.Credentials(handed, key)
}

func (w *world) awaitHome(name, reason, words string) {
	w.Helper()
	await(w, "the home to be "+reason, func() error {
		return hasReason(get(w, homeServer(name)).Status.Conditions, api.ConditionReady, reason, words)
	})
}

func TestARouteReachesTheEnginesOnceItWorks(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	endpoint, ca := s3test.Secure(t, s3test.Forward(t, s3.Endpoint))
	_, nextCA := s3test.Secure(t, nil)
	proxy := s3test.StartProxy(t)
	stop := w.start()
	w.giveKeys(s3test.SecretAccessKey)
	b := backendNamed("s3")
	w.bucketBackend("s3", endpoint, s3test.Bucket, "")
	w.create("HomeServer", "lab", fmt.Sprintf("{s3: {endpoint: %q, bucket: %s, secretRef: {name: keys}}}", endpoint, s3test.Bucket))
	w.awaitCondition(b, api.ConditionReady, api.ReasonBucketUnreachable, "caBundle")
	w.awaitHome("lab", api.ReasonBucketUnreachable, "caBundle")

	patch := func(route api.Route) string {
		return fmt.Sprintf("spec: {s3: {caBundle: %q, proxy: %q}}", route.CABundle, route.Proxy)
	}
	route := api.Route{CABundle: ca, Proxy: proxy.URL}
	w.patch(b, patch(route))
	w.patch(homeServer("lab"), patch(route))
	w.awaitHome("lab", api.ReasonAvailable, "")
	c := w.plainClaim("db")
	p := w.provision(c, "replicas: {min: 1}")
	w.bind(c, p, p.Name)
	w.awaitCondition(p, api.ConditionReplicated, api.ReasonInSync)
	if proxy.Passed.Load() == 0 {
		t.Error("the controller went around the proxy")
	}

	w.patch(b, patch(api.Route{CABundle: nextCA, Proxy: proxy.URL}))
	w.awaitCondition(b, api.ConditionReady, api.ReasonBucketUnreachable, "caBundle")
	w.awaitLook(p)
	if got := get(w, p).Spec.Replicas[0].S3.Route; got != route {
		t.Errorf("the engines were given a route that does not work: %v", got)
	}
	// The second change leaves the backend Ready throughout.
	for _, route.CABundle = range []string{ca + nextCA, nextCA + ca} {
		w.patch(b, patch(route))
		await(t, "the new bundle", func() error {
			return same([]string{get(w, p).Spec.Replicas[0].S3.CABundle}, []string{route.CABundle})
		})
	}

	// `sluice recover` makes a placement and a backend from an orphan.
	await(t, "the description", func() error {
		text, _ := os.ReadFile(filepath.Join(s3.Dir, "s3/replicas", p.Name, "description.json"))
		if !strings.Contains(string(text), strings.Trim(strconv.Quote(route.CABundle), `"`)) {
			return fmt.Errorf("it is %q", text)
		}
		return nil
	})
	stop()
	must(t, server.Purge(p))
	w.start()
	w.awaitOrphan("has the route", func(o *api.OrphanedImage) error {
		return same([]string{fmt.Sprint(o.Status.Bucket.Route), fmt.Sprint(o.Status.Description.Spec.Recovery.Backends[0].Spec.S3.Route)},
			[]string{fmt.Sprint(route), fmt.Sprint(route)})
	})
}

func TestARolesKeysReachTheAgentsAndAreRenewed(t *testing.T) {
	s3, sts, w := s3test.Start(t), s3test.StartSTS(t), newWorld(t)
	var cutOff atomic.Bool
	forward := s3test.ForwardSessions(t, s3.Endpoint)
	link := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if cutOff.Load() {
			http.NotFound(w, r)
		} else {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(link.Close)
	sts.Life.Store(int64(time.Second))
	w.options.STS = webidentity.STS{Endpoint: sts.Endpoint, Route: objectstore.Route{CABundle: sts.CABundle}, TokenFile: sts.TokenFile, SessionDuration: time.Hour}
	w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("plain", s3.Endpoint, s3test.Bucket, "")
	if w.awaitReady("plain"); sts.Sessions.Load() != 0 {
		t.Error("a role was assumed that nobody named")
	}

	b, keys := backendNamed("s3"), []string{"s3", homes.SecretKey("lab")}
	spec := fmt.Sprintf("{s3: {endpoint: %q, bucket: %s, webIdentity: {roleARN: %q}}}", link.URL, s3test.Bucket, s3test.Role)
	w.create("StorageBackend", "s3", spec)
	w.create("HomeServer", "lab", spec)
	w.awaitReady("s3")
	w.awaitHome("lab", api.ReasonAvailable, "")
	awaitRenewal := func() {
		t.Helper()
		for _, key := range keys {
			old := w.handedKeys(key)
			await(t, "new keys for "+key, func() error {
				if now := w.handedKeys(key); now == old || !strings.HasPrefix(now.Token, "session-") {
					return fmt.Errorf("the session is %q", now.Token)
				}
				return nil
			})
		}
	}
	awaitRenewal()
	w.awaitSessionsOnANode("lab")
	// The agents may still reach it.
	cutOff.Store(true)
	w.awaitCondition(b, api.ConditionReady, api.ReasonBucketUnreachable)
	awaitRenewal()
	cutOff.Store(false)

	sts.Down.Store(true)
	w.awaitCondition(b, api.ConditionReady, api.ReasonSTSUnreachable, "503")
	w.awaitHome("lab", api.ReasonSTSUnreachable, "503")
	for _, key := range keys {
		if w.handedKeys(key).ID == "" {
			t.Errorf("the keys of %s were taken back for an outage", key)
		}
	}
	sts.Down.Store(false)
	const another = "spec: {s3: {webIdentity: {roleARN: 'arn:aws:iam::111122223333:role/another'}}}"
	w.patch(b, another)
	w.patch(homeServer("lab"), another)
	w.awaitCondition(b, api.ConditionReady, api.ReasonRoleDenied, "AccessDenied")
	w.awaitHome("lab", api.ReasonRoleDenied, "AccessDenied")
}

// awaitSessionsOnANode gives a node a use for a home, and waits until it has been sent two sessions' keys.
func (w *world) awaitSessionsOnANode(home string) {
	private, public, err := bucketkeys.NewSealingKey()
	must(w, err)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(w, err)
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	must(w, err)
	ticket, err := extract.Ticket{Home: home}.Sign("any")
	must(w, err)
	node := &api.NodeIdentity{ObjectMeta: metav1.ObjectMeta{Name: "user"}, Spec: api.NodeIdentitySpec{PublicKey: der, SealingKey: public}}
	pod := apitest.Pod(client.ObjectKey{Namespace: tenant, Name: "extractor"}, node.Name, apitest.Claim("any"))
	pod.Spec.Containers[0].Env = []corev1.EnvVar{{Name: extract.TicketVariable, Value: ticket}}
	w.patch(homeServer(home), "spec: {writeNamespaceSelector: {}}")
	must(w, errors.Join(server.Create(w.Context(), node), server.Create(w.Context(), pod)))
	sessions := map[string]bool{}
	await(w, "the node to be sent the role's keys", func() error {
		if given := get(w, node).Status.BucketKeys; given != nil {
			part, err := bucketkeys.Unseal(given.Sealed, private)
			must(w, err)
			if token := bucketkeys.Credentials(part, homes.SecretKey(home)).Token; token != "" {
				sessions[token] = true
			}
		}
		if len(sessions) < 2 {
			return fmt.Errorf("it has had %v", sessions)
		}
		return nil
	})
}

func TestABucketThatCannotFenceIsRefusedAndCanBeEmptied(t *testing.T) {
	s3, w := s3test.Start(t), newWorld(t)
	forward := s3test.Forward(t, s3.Endpoint)
	lax := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := os.Stat(filepath.Join(filepath.Dir(s3.Dir), r.URL.Path)); err == nil || r.Header.Get("If-Match") == "" {
			forward.ServeHTTP(w, r)
		} else {
			w.Header().Set("ETag", `"stored"`)
		}
	}))
	t.Cleanup(lax.Close)
	w.start()
	w.giveKeys(s3test.SecretAccessKey)
	w.bucketBackend("s3", lax.URL, s3test.Bucket, "")
	w.awaitCondition(backendNamed("s3"), api.ConditionReady, api.ReasonBucketUnsuitable, "where there is no object")
	if w.handedKeys("s3").ID == "" {
		t.Error("the agents cannot read the replicas that are there")
	}
}

func TestAccessToABucketIsValidated(t *testing.T) {
	newWorld(t)
	_, ca := s3test.Secure(t, nil)
	const keys = "secretRef: {name: s}, "
	for fields, want := range map[string]string{
		"webIdentity: {roleARN: 'arn:minio:iam:::role/x'}": "",
		"":                             "either secretRef or webIdentity",
		"webIdentity: {}":              "roleARN",
		"webIdentity: {roleARN: role}": "roleARN",
		keys + "webIdentity: {roleARN: 'arn:minio:iam:::role/x'}":                                   "either secretRef or webIdentity",
		keys + fmt.Sprintf("caBundle: %q, proxy: 'http://localhost:3128'", ca):                      "",
		keys + "caBundle: LS0tLS1CRUdJTiBDRVJUSUZJQ0FURS0tLS0t":                                     "not in base64",
		keys + fmt.Sprintf("caBundle: %q", ca+strings.ReplaceAll(ca, "CERTIFICATE", "PRIVATE KEY")): "no private key",
		keys + fmt.Sprintf("caBundle: %q", strings.Repeat(ca, 20)):                                  "8192",
		keys + "proxy: 'http://me:pw@localhost:3128'":                                               "no user",
		keys + "proxy: 'localhost:3128'":                                                            "http or https URL",
	} {
		for _, kind := range []string{"StorageBackend", "HomeServer"} {
			expect(t, kind+" "+fields, server.Create(t.Context(), object(t, kind, "new", "{s3: {bucket: abc, "+fields+"}}"), client.DryRunAll), want)
		}
	}
}

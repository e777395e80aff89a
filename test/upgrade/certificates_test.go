//go:build cluster

package upgrade

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/cert"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/certificates"
	"github.com/sluice-storage/sluice/controllers/certificates/pki"
	"github.com/sluice-storage/sluice/dataplane/wire"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const day = 24 * time.Hour

// The test stands in for the calendar by signing a certificate again with
// earlier dates. Every new key is an agent's, and every change of trust the controller's.
func TestCertificatesRenewUnderLoad(t *testing.T) {
	ns := h.NewNamespace(t)
	running := startLoads(t, ns)
	probe := ns.Volume("probe", "{size: 32Mi, replicas: {min: 3}}", everywhere)
	agents := agentProcesses(t)
	awaitSharedRefused(t)

	// step waits until each node has taken one, and then makes new connections.
	step := func(what string, done func(identity) bool) {
		t.Helper()
		for _, node := range h.Nodes {
			h.Await(t, what+" on "+string(node), func() error {
				i := readIdentity(t, node)
				if i.Status.Renew || !done(i) {
					return errors.New("it has not happened")
				}
				// It has no certificate of its own to offer, so it fails once it has been shown the agent's.
				shown, _ := node.TryExec("", "openssl", "s_client", "-alpn", "sluice/1", "-connect", node.Backend().Get(t).Status.Address)
				return h.Contains(shown+"\n", i.Status.Certificate)
			})
		}
		writeEverywhere(t, probe, h.Node1)
		running.awaitReplicated()
		t.Log("connections work after", what)
	}
	// The controller looks at the authority when it starts, which saves waiting for its next look.
	restartController := func() {
		kubectl(t, "delete", "pods", "--selector", "app.kubernetes.io/component=controller", "--wait=false")
	}

	first, keys := readAuthority(t), map[string][]byte{}
	for _, node := range h.Nodes {
		i := readIdentity(t, node)
		keys[i.Name], i.Status.Certificate = i.Spec.PublicKey, string(first.backdate(t, i.leaf, 250*day))
		h.Must(t, h.Client.Status().Update(t.Context(), i.NodeIdentity))
	}
	step("the renewal of the node's certificate", func(i identity) bool {
		return wire.NodeOf(i.leaf) == i.Name && !bytes.Equal(i.leaf.RawSubjectPublicKeyInfo, keys[i.Name])
	})

	h.Delete(t, first.secret)
	restartController()
	step("a second authority is trusted", func(i identity) bool { return len(i.trusted) == 2 && first.signed(i.leaf) })

	second := readAuthority(t)
	readAuthority(t).age(t, first)
	step("the second authority signs", func(i identity) bool { return second.signed(i.leaf) })

	readAuthority(t).age(t, first)
	restartController()
	step("the first authority is no longer trusted", func(i identity) bool { return len(i.trusted) == 1 })

	writeEverywhere(t, probe, h.Node3)
	if now := agentProcesses(t); !slices.Equal(now, agents) {
		t.Errorf("an agent restarted: the processes were %v, and are %v", agents, now)
	}
	running.finish()
}

// awaitSharedRefused waits until there is no shared certificate, and no agent accepts a copy that someone has kept.
func awaitSharedRefused(t *testing.T) {
	t.Helper()
	var agents *corev1.Secret
	h.Await(t, "the shared certificate to be withdrawn", func() error {
		if agents = readSecret(t, certificates.AgentSecret); len(agents.Data[corev1.TLSPrivateKeyKey]) > 0 {
			return errors.New("the Secret has its key")
		}
		return nil
	})
	issuer, _, err := certificates.Issuer(readAuthority(t).secret, agents)
	h.Must(t, err)
	kept, err := issuer.RenewShared(time.Now(), pki.Pair{})
	h.Must(t, err)
	for _, pod := range h.Agent.Pods(t) {
		node := h.Node(pod.Spec.NodeName)
		file := node.Folder(t) + "/shared.pem"
		h.Must(t, os.WriteFile(node.Path(file), slices.Concat(kept.Cert, kept.Key), 0o600))
		h.Await(t, "the agent on "+string(node)+" to refuse the shared certificate", func() error {
			// The kubelet passes a Secret on within about a minute, or when the pod changes.
			h.Must(t, h.TryPatch(&pod, fmt.Sprintf("{metadata: {annotations: {test.sluice.dev/nudged: '%d'}}}", time.Now().Unix())))
			_, err := node.TryExec("", "timeout", "10", "openssl", "s_client", "-quiet", "-alpn", "sluice/1", "-cert", file, "-connect", node.Backend().Get(t).Status.Address)
			return h.Contains(fmt.Sprint(err), "alert bad certificate")
		})
	}
}

func agentProcesses(t *testing.T) (pids []string) {
	t.Helper()
	for _, node := range h.Nodes {
		pids = append(pids, node.PID(t, h.Agent))
	}
	return pids
}

// identity is a NodeIdentity, parsed.
type identity struct {
	*api.NodeIdentity
	leaf    *x509.Certificate
	trusted []*x509.Certificate
}

func readIdentity(t *testing.T, node h.Node) identity {
	t.Helper()
	o, err := h.TryGet[api.NodeIdentity]("", string(node))
	h.Must(t, err)
	trusted, err := cert.ParseCertsPEM([]byte(o.Status.Authorities))
	h.Must(t, err)
	return identity{o, pki.Parse([]byte(o.Status.Certificate)), trusted}
}

func readSecret(t *testing.T, name string) *corev1.Secret {
	t.Helper()
	secret, err := h.TryGet[corev1.Secret](h.SystemNamespace, name)
	h.Must(t, err)
	return secret
}

type authority struct {
	tls.Certificate
	secret *corev1.Secret
}

func readAuthority(t *testing.T) authority {
	t.Helper()
	secret := readSecret(t, certificates.AuthoritySecret)
	pair, err := tls.X509KeyPair(secret.Data[corev1.TLSCertKey], secret.Data[corev1.TLSPrivateKeyKey])
	h.Must(t, err)
	return authority{pair, secret}
}

func (a authority) signed(c *x509.Certificate) bool { return c.CheckSignatureFrom(a.Leaf) == nil }

// backdate returns a certificate as if it had been issued that much earlier, in PEM.
func (a authority) backdate(t *testing.T, c *x509.Certificate, by time.Duration) []byte {
	t.Helper()
	older := *c
	older.NotBefore, older.NotAfter = older.NotBefore.Add(-by), older.NotAfter.Add(-by)
	der, err := x509.CreateCertificate(rand.Reader, &older, a.Leaf, older.PublicKey, a.PrivateKey)
	h.Must(t, err)
	text, err := cert.EncodeCertificates(&x509.Certificate{Raw: der})
	h.Must(t, err)
	return text
}

// age makes the authority a day older. Agents must trust the very certificate that the controller has.
func (a authority) age(t *testing.T, predecessor authority) {
	t.Helper()
	a.secret.Data[corev1.TLSCertKey] = a.backdate(t, a.Leaf, day)
	h.Must(t, h.Client.Update(t.Context(), a.secret))
	h.Await(t, "a write to the trusted authorities", func() error {
		agents := readSecret(t, certificates.AgentSecret)
		agents.Data["ca.crt"] = slices.Concat(predecessor.secret.Data[corev1.TLSCertKey], a.secret.Data[corev1.TLSCertKey])
		return h.Client.Update(t.Context(), agents)
	})
}

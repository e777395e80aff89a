package agent_test

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/certificates/pki" //nolint:depguard // It makes what another controller would.
)

// storedIdentity is what root on the node can read of it.
type storedIdentity struct {
	Certificate, Key, Authorities string
	SealingKey                    []byte
}

func (n *node) identityFile() string { return n.config.StateDir + "/identity.json" }

// awaitIdentity waits until the node has stored a certificate for another key than was's.
func (n *node) awaitIdentity(was *api.NodeIdentity) (o *api.NodeIdentity, stored storedIdentity) {
	n.t.Helper()
	eventually(n.t, n.name+" has a new certificate", func() bool {
		o = &api.NodeIdentity{}
		must(n.t, client.IgnoreNotFound(cluster.Get(n.t.Context(), client.ObjectKey{Name: n.name}, o)))
		text, _ := os.ReadFile(n.identityFile())
		return json.Unmarshal(text, &stored) == nil && stored.Certificate == o.Status.Certificate && !o.Status.Renew &&
			(was == nil || !bytes.Equal(was.Spec.PublicKey, o.Spec.PublicKey) && was.Status.Certificate != o.Status.Certificate)
	})
	return o, stored
}

func TestANodeGetsANewKeyWheneverTheOldIsLostOrDue(t *testing.T) {
	t.Parallel()
	nodes := newNodes(t, 2, 0)
	a, b, v := nodes[0], nodes[1], newVolume(t, nodes...)
	must(t, a.use(v), a.write(v, "a"))
	o, _ := b.awaitIdentity(nil)
	if info, err := os.Stat(b.identityFile()); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key's file is %v, %v", info, err)
	}
	for _, mishap := range []func(){
		func() { must(t, cluster.Delete(t.Context(), o)) },
		func() {
			// As after the loss of etcd, the controller does not trust the authority that signed it.
			o.Status.Certificate = foreignCertificate(t, o)
			must(t, cluster.Status().Update(t.Context(), o))
		},
		func() {
			b.stopAgent()
			must(t, os.WriteFile(b.identityFile(), []byte("damaged"), 0o600))
			b.startAgent()
		},
	} {
		mishap()
		o, _ = b.awaitIdentity(o)
		must(t, a.write(v, "b"), a.leave(v), a.use(v), a.write(v, "c"))
		eventually(t, "the replica has the write", func() bool { return b.imageHolds(v, "c") })
	}
	must(t, a.leave(v))
}

func foreignCertificate(t *testing.T, o *api.NodeIdentity) string {
	authority, err := pki.RenewAuthority(time.Now(), pki.Pair{})
	must(t, err)
	issuer, err := pki.NewIssuer(authority, authority.Cert)
	must(t, err)
	certificate, err := issuer.IssueNode(time.Now(), o.Name, o.Spec.PublicKey)
	must(t, err)
	return string(certificate)
}

func TestAnAgentAsksForNoOtherNodesCertificate(t *testing.T) {
	t.Parallel()
	n := newNodes(t, 1, 0)[0]
	theirs, _ := n.awaitIdentity(nil)
	agent := newBearer(t, cluster.AgentConfig(t, "pretender"))
	refused(t, agent.patch(theirs, "{spec: {publicKey: eA==}}"), "not the identity of node pretender")
	refused(t, agent.create(&api.NodeIdentity{ObjectMeta: metav1.ObjectMeta{Name: "newcomer"}, Spec: theirs.Spec}), "not the identity of node pretender")
	refused(t, newBearer(t, n.config.Kubernetes).patchStatus(theirs, "{renew: true}"), "cannot patch")
}

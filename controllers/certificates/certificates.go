// Package certificates keeps fresh the authority that vouches for the nodes, and the list of authorities
// that they trust. While agents of release 0.1 run, it also keeps the certificate and the keys that those share.
// It writes only Secrets.
package certificates

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/certificates/pki"
	"github.com/sluice-storage/sluice/internal/bucketkeys"
	"github.com/sluice-storage/sluice/internal/kube"
)

// The names of the Secrets. The agents' has the trusted authorities. Its certificate
// and key are the shared ones, and are empty once no agent needs them.
const (
	AuthoritySecret = "sluice-ca"
	AgentSecret     = "sluice-agent-tls"
)

const (
	trustKey = "ca.crt"

	checkCertificates = time.Minute
	checkUpgrade      = 5 * time.Second
	retryCertificates = 2 * time.Second
)

// A Renewer is a manager.Runnable, and a prometheus.Collector of what it last saw.
type Renewer struct {
	kube.Cluster
	expiry *prometheus.GaugeVec
	// agents has a series of sharesMetric for each agent's pod.
	agents atomic.Pointer[[]prometheus.Metric]

	// sharing is set while some agent has only the shared certificate.
	sharing bool
}

var sharesMetric = prometheus.NewDesc("sluice_agent_shares_certificate",
	"1 for an agent's pod of release 0.1, which keeps the shared certificate and every bucket's keys in use.", []string{"namespace", "pod", "node"}, nil)

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,verbs=get;create
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=secrets,resourceNames=sluice-ca;sluice-agent-tls;sluice-bucket-keys;sluice-agent-buckets,verbs=update
// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=pods,verbs=list

// New makes no request.
func New(c kube.Cluster) *Renewer {
	return &Renewer{
		Cluster: c,
		expiry: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sluice_certificate_expiry_timestamp_seconds",
			Help: "When the authority ends, and for sluice-agent-tls the first of the agents' certificates.",
		}, []string{"secret"}),
	}
}

// Describe implements prometheus.Collector.
func (c *Renewer) Describe(to chan<- *prometheus.Desc) {
	c.expiry.Describe(to)
	to <- sharesMetric
}

// Collect implements prometheus.Collector.
func (c *Renewer) Collect(to chan<- prometheus.Metric) {
	c.expiry.Collect(to)
	for _, agent := range ptr.Deref(c.agents.Load(), nil) {
		to <- agent
	}
}

// Start renews, while this replica leads, until ctx ends.
func (c *Renewer) Start(ctx context.Context) error {
	for {
		changed, pause := c.Member.Changed(), checkCertificates
		if c.Member.Lead() == 0 {
			c.expiry.Reset()
			c.agents.Store(nil)
		} else if err := c.Renew(ctx, time.Now()); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "Cannot renew the certificates")
			pause = retryCertificates
		} else if c.sharing {
			pause = checkUpgrade
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
		case <-time.After(pause):
		}
	}
}

// Renew writes what is missing, or is due at a time.
func (c *Renewer) Renew(ctx context.Context, now time.Time) error {
	if err := c.lookAtAgents(ctx); err != nil {
		return fmt.Errorf("looking for agents of an earlier release: %w", err)
	}
	authority, err := c.keep(ctx, AuthoritySecret, func(old contents) (contents, error) {
		pair, err := pki.RenewAuthority(now, old.Pair)
		return contents{pair, pair.Cert}, err
	})
	if err != nil {
		return fmt.Errorf("renewing Secret %s: %w", AuthoritySecret, err)
	}
	agents, err := c.keep(ctx, AgentSecret, func(old contents) (next contents, err error) {
		if next.trust, err = pki.RenewTrust(now, authority.Pair, old.trust); err != nil || !c.sharing {
			return next, err
		}
		issuer, err := pki.NewIssuer(authority.Pair, next.trust)
		if err == nil {
			next.Pair, err = issuer.RenewShared(now, old.Pair)
		}
		return next, err
	})
	if err != nil {
		return fmt.Errorf("renewing Secret %s: %w", AgentSecret, err)
	}
	if err := bucketkeys.Share(ctx, c.Cluster, c.sharing); err != nil {
		return fmt.Errorf("seeing to Secret %s: %w", bucketkeys.SharedSecretName, err)
	}
	return c.measure(ctx, authority.Pair, agents.Pair)
}

// Shares reports whether an agent's pod cannot run without the shared certificate. It goes by
// the DaemonSet's pods and their specs, which no node can change to keep that certificate in use.
//
// A pod counts until its object is gone. Past its grace period, its agent may still serve under a kubelet that is down.
func Shares(agent corev1.Pod) bool {
	return !metav1.HasAnnotation(agent.ObjectMeta, corev1.MirrorPodAnnotationKey) && slices.ContainsFunc(agent.Spec.Volumes, func(v corev1.Volume) bool {
		return v.Secret != nil && v.Secret.SecretName == AgentSecret && !ptr.Deref(v.Secret.Optional, false)
	})
}

func (c *Renewer) lookAtAgents(ctx context.Context) error {
	var pods corev1.PodList
	if err := c.Live.List(ctx, &pods, client.InNamespace(c.Namespace), client.MatchingLabels(kube.ComponentLabels("agent"))); err != nil {
		return err
	}
	c.sharing = slices.ContainsFunc(pods.Items, Shares)
	var series []prometheus.Metric
	for _, pod := range pods.Items {
		var shares float64
		if Shares(pod) {
			shares = 1
		}
		series = append(series, prometheus.MustNewConstMetric(sharesMetric, prometheus.GaugeValue, shares, pod.Namespace, pod.Name, pod.Spec.NodeName))
	}
	c.agents.Store(&series)
	return nil
}

func (c *Renewer) measure(ctx context.Context, authority, shared pki.Pair) error {
	c.expiry.WithLabelValues(AuthoritySecret).Set(float64(pki.Parse(authority.Cert).NotAfter.Unix()))
	var ends []int64
	if parsed := pki.Parse(shared.Cert); parsed != nil {
		ends = append(ends, parsed.NotAfter.Unix())
	}
	var nodes api.NodeIdentityList
	if err := c.List(ctx, &nodes); err != nil {
		return err
	}
	for _, node := range nodes.Items {
		if node.Status.Expires != nil {
			ends = append(ends, node.Status.Expires.Unix())
		}
	}
	if len(ends) == 0 {
		c.expiry.DeleteLabelValues(AgentSecret)
	} else {
		c.expiry.WithLabelValues(AgentSecret).Set(float64(slices.Min(ends)))
	}
	return nil
}

// contents are either Secret's.
type contents struct {
	pki.Pair
	trust []byte
}

func contentsOf(secret *corev1.Secret) contents {
	return contents{pki.Pair{Cert: secret.Data[corev1.TLSCertKey], Key: secret.Data[corev1.TLSPrivateKeyKey]}, secret.Data[trustKey]}
}

// Issuer reads the two Secrets. It fails while the one has been written and the other has not.
func Issuer(authority, agents *corev1.Secret) (issuer pki.Issuer, trust []byte, err error) {
	trust = contentsOf(agents).trust
	issuer, err = pki.NewIssuer(contentsOf(authority).Pair, trust)
	return issuer, trust, err
}

// keep stores in a Secret what renew makes of its contents, and returns that.
func (c *Renewer) keep(ctx context.Context, name string, renew func(contents) (contents, error)) (contents, error) {
	secret := kube.OwnSecret(c.Namespace, name, corev1.SecretTypeTLS)
	if err := c.Live.Get(ctx, client.ObjectKeyFromObject(secret), secret); client.IgnoreNotFound(err) != nil {
		return contents{}, err
	}
	old := secret.Data
	next, err := renew(contentsOf(secret))
	if err != nil {
		return next, err
	}
	secret.Data = map[string][]byte{corev1.TLSCertKey: next.Cert, corev1.TLSPrivateKeyKey: next.Key, trustKey: next.trust}
	if secret.ResourceVersion == "" {
		err = c.Create(ctx, secret)
	} else if !equality.Semantic.DeepEqual(old, secret.Data) {
		err = c.Update(ctx, secret)
	}
	return next, err
}

package remote

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/metricsauth"
)

// A Component is one of Sluice's programs. Its container has the same name.
type Component string

// The components.
const (
	Controller Component = "controller"
	Agent      Component = "agent"
	Keeper     Component = "keeper"
)

const (
	usualNamespace = "sluice-system"
	// shortestToken is the least that the API server grants.
	shortestToken = 10 * time.Minute
)

// Pods lists a component's pods.
func (c *Cluster) Pods(ctx context.Context, component Component) ([]corev1.Pod, error) {
	namespace, err := c.Namespace(ctx)
	if err != nil {
		return nil, err
	}
	var pods corev1.PodList
	err = c.List(ctx, &pods, client.InNamespace(namespace),
		client.MatchingLabels{"app.kubernetes.io/name": "sluice", kube.ComponentLabel: string(component)})
	return pods.Items, err
}

// PodsByNode is Pods for a component that has one on each node. During a rollout
// a node has a second, which waits, so the older one is returned.
func (c *Cluster) PodsByNode(ctx context.Context, component Component) (map[string]*corev1.Pod, error) {
	pods, err := c.Pods(ctx, component)
	found := map[string]*corev1.Pod{}
	for node, ofNode := range kube.PodsByNode(pods) {
		if i := slices.IndexFunc(ofNode, func(pod *corev1.Pod) bool { return pod.Spec.NodeName != "" }); i >= 0 {
			found[node] = ofNode[i]
		}
	}
	return found, err
}

// Namespace is Sluice's, as the chart notes it on the CSIDriver. Labels would not do,
// since any tenant can give them to a pod.
func (c *Cluster) Namespace(ctx context.Context) (string, error) {
	var driver storagev1.CSIDriver
	err := c.Get(ctx, client.ObjectKey{Name: api.DriverName}, &driver)
	if apierrors.IsForbidden(err) || apierrors.IsNotFound(err) {
		err = nil
	}
	return cmp.Or(driver.Annotations["storage.sluice.dev/namespace"], usualNamespace), err
}

// Port is the number of a pod's named port, or zero.
func Port(pod *corev1.Pod, name string) int32 {
	for _, container := range pod.Spec.Containers {
		for _, port := range container.Ports {
			if port.Name == name {
				return port.ContainerPort
			}
		}
	}
	return 0
}

// MetricsToken is a short-lived token that allows nothing but to read metrics. The
// user's own credentials never go to a node. Calls must not overlap.
func (c *Cluster) MetricsToken(ctx context.Context) (string, error) {
	if time.Since(c.tokenMade) < shortestToken/2 {
		return c.token, nil
	}
	namespace, err := c.Namespace(ctx)
	if err != nil {
		return "", err
	}
	request := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{ExpirationSeconds: new(int64(shortestToken / time.Second))}}
	if request, err = c.core.ServiceAccounts(namespace).CreateToken(ctx, metricsauth.Reader, request, metav1.CreateOptions{}); err != nil {
		return "", err
	}
	c.token, c.tokenMade = request.Status.Token, time.Now()
	return c.token, nil
}

// Scrape reads a pod's metrics, in Prometheus' text format. It takes a MetricsToken.
func (c *Cluster) Scrape(ctx context.Context, pod *corev1.Pod, token string) ([]byte, error) {
	result := c.core.RESTClient().Get().Namespace(pod.Namespace).Resource("pods").
		Name("https:"+pod.Name+":"+strconv.Itoa(int(Port(pod, "metrics")))).SubResource("proxy").Suffix("metrics").
		SetHeader("Accept", "text/plain, application/json").SetHeader(metricsauth.ProxiedHeader, "Bearer "+token).MaxRetries(0).Do(ctx)
	page, err := result.Raw()
	if err != nil {
		return nil, result.Error()
	}
	return page, nil
}

// Exec runs a program in a component's container, with no shell, and returns its output.
func (c *Cluster) Exec(ctx context.Context, pod *corev1.Pod, component Component, argv []string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	target := c.core.RESTClient().Get().Namespace(pod.Namespace).Resource("pods").Name(pod.Name).SubResource("exec").
		VersionedParams(&corev1.PodExecOptions{Container: string(component), Command: argv, Stdout: true, Stderr: true}, scheme.ParameterCodec).URL()
	executor, err := remotecommand.NewWebSocketExecutor(c.config, http.MethodGet, target.String())
	if err != nil {
		return nil, err
	}
	var stdout, stderr lockedBuffer
	if err := executor.StreamWithContext(ctx, remotecommand.StreamOptions{Stdout: &stdout, Stderr: &stderr}); err != nil {
		if said := strings.TrimSpace(string(stderr.bytes())); said != "" {
			err = fmt.Errorf("%w: %s", err, said)
		}
		return nil, err
	}
	return stdout.bytes(), nil
}

// A stream that has timed out may still be writing to its lockedBuffer.
type lockedBuffer struct {
	mu   sync.Mutex
	data []byte
}

func (b *lockedBuffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.data = append(b.data, data...)
	return len(data), nil
}

func (b *lockedBuffer) bytes() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.data
}

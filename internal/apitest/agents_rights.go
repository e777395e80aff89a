package apitest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

const agentAccount = "sluice-agent"

// Render returns the objects in some of the chart's templates.
func (s *Server) Render(templates ...string) ([]*unstructured.Unstructured, error) {
	helm, err := output(filepath.Join(s.Root, "hack/tool"), "helm")
	if err != nil {
		return nil, err
	}
	args := []string{"template", filepath.Join(s.Root, "charts/sluice"), "--namespace", Namespace, "--kube-version", "1.31.0", "--set", "image.repository=localhost/sluice"}
	for _, name := range templates {
		args = append(args, "--show-only", "templates/"+name)
	}
	text, err := output(helm, args...)
	if err != nil {
		return nil, err
	}
	return Decode(text)
}

// ConfineAgents installs the chart's roles and admission policies for agents, and waits until they hold.
func (s *Server) ConfineAgents(ctx context.Context) error {
	objects, err := s.Render("agent-rbac.yaml", "metrics-rbac.yaml", "agent-policy.yaml")
	for _, object := range objects {
		err = errors.Join(err, s.Create(ctx, object))
	}
	if err != nil {
		return err
	}
	config := rest.CopyConfig(s.Admin)
	config.Impersonate.UserName = fmt.Sprintf("system:serviceaccount:%s:%s", Namespace, agentAccount)
	unbound, err := client.New(config, client.Options{Scheme: s.Scheme()})
	if err != nil {
		return err
	}
	// The policy on events is the last to be made.
	return wait.PollUntilContextTimeout(ctx, 50*time.Millisecond, time.Minute, true, func(ctx context.Context) (bool, error) {
		event := &corev1.Event{ObjectMeta: metav1.ObjectMeta{Namespace: Namespace, Name: "probe"}, InvolvedObject: corev1.ObjectReference{Namespace: Namespace}}
		return strings.Contains(fmt.Sprint(unbound.Create(ctx, event, client.DryRunAll)), "not from the agent"), nil
	})
}

// AgentConfig has the token that a kubelet would get for the agent's pod on a node, or
// one that is bound to no pod if node is empty. It needs ConfineAgents.
func (s *Server) AgentConfig(t testing.TB, node string) *rest.Config {
	t.Helper()
	request := &authenticationv1.TokenRequest{}
	if node != "" {
		pod := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: Namespace, Name: "agent-" + rand.String(8)},
			Spec:       corev1.PodSpec{NodeName: node, ServiceAccountName: agentAccount, Containers: []corev1.Container{{Name: "agent", Image: "sluice"}}},
		}
		Must(t, s.Create(t.Context(), pod))
		request.Spec.BoundObjectRef = &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name, UID: pod.UID}
	}
	account := &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: Namespace, Name: agentAccount}}
	Must(t, s.SubResource("token").Create(t.Context(), account, request))
	config := rest.AnonymousClientConfig(s.Admin)
	config.BearerToken = request.Status.Token
	return config
}

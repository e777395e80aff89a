//go:build cluster

package workflows

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/s3test"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

const homePrefix = "lab/"

// lab is a namespace in which workflows are turned on, with a home that only it may use.
type lab struct {
	t      *testing.T
	server *s3test.Server
	link   *link
	// name is that of both.
	name string
}

func newLab(t *testing.T) *lab {
	t.Helper()
	l := &lab{t: t, server: s3test.Start(t)}
	l.link = newLink(t, strings.TrimPrefix(l.server.Endpoint, "http://"))
	l.name = h.NewNamespace(t).Name
	h.Create(t, &rbacv1.RoleBinding{
		ObjectMeta: metav1.ObjectMeta{Namespace: l.name, Name: "workflows"},
		RoleRef:    rbacv1.RoleRef{Kind: "ClusterRole", Name: "sluice-workflows-run"},
		Subjects:   []rbacv1.Subject{{Kind: rbacv1.ServiceAccountKind, Namespace: h.SystemNamespace, Name: "sluice-controller"}},
	})
	secret := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: h.SystemNamespace, Name: l.name},
		StringData: map[string]string{"AWS_ACCESS_KEY_ID": s3test.AccessKeyID, "AWS_SECRET_ACCESS_KEY": s3test.SecretAccessKey},
	}
	h.Create(t, secret)
	t.Cleanup(func() { h.Delete(t, secret) })
	home := &api.HomeServer{ObjectMeta: metav1.ObjectMeta{Name: l.name}}
	h.Decode(t, fmt.Sprintf(`
s3: {endpoint: "http://%s", bucket: %s, prefix: %s, secretRef: {name: %s}}
namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: %[4]s}}
writeNamespaceSelector: {matchLabels: {kubernetes.io/metadata.name: %[4]s}}`, l.link.address, s3test.Bucket, homePrefix, l.name), &home.Spec)
	h.Create(t, home)
	t.Cleanup(func() { h.Delete(t, home) })
	return l
}

func (l *lab) put(path string, data []byte) { l.server.Put(homePrefix+path, data) }

func result(pipeline int) string { return fmt.Sprintf("%sresults/%d.txt", homePrefix, pipeline) }

// expect checks that a pipeline's output is at home, and was written there once.
func (l *lab) expect(pipeline int, want string) {
	l.t.Helper()
	got, err := os.ReadFile(filepath.Join(l.server.Dir, result(pipeline)))
	if err != nil || string(got) != want {
		l.t.Errorf("pipeline %d sent home %d bytes, %.200q (%v); want %d, %.200q", pipeline, len(got), got, err, len(want), want)
	}
	if _, writes, _ := l.server.RequestsAbout(result(pipeline)); writes != 1 {
		l.t.Errorf("the server has logged %d writes of %s", writes, result(pipeline))
	}
}

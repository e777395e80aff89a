package recovery

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// image builds an OrphanedImage. Its backend and its node have one name, and so has its ID.
type image struct{ *api.OrphanedImage }

func on(backend string, epoch int64) image {
	return image{&api.OrphanedImage{ObjectMeta: metav1.ObjectMeta{Name: "pvc-1-" + backend}, Status: api.OrphanedImageStatus{
		Volume: "pvc-1", Backend: backend, Node: backend, BackendPath: "/disk", Path: "/disk/replicas/pvc-1", Version: "first",
		Size: resource.MustParse("8Mi"), Memory: api.ReplicaMemory{ID: backend, Epoch: epoch},
	}}}
}

func set(backends string) (members []api.Member) {
	for backend := range strings.FieldsSeq(backends) {
		members = append(members, api.Member{Backend: backend, ID: backend})
	}
	return members
}

// remembering takes a lineage such as "1x.1 2y.3": epoch, attach and revision.
func (i image) remembering(members, changes string) image {
	m := &i.Status.Memory
	m.InSync, m.Used = set(members), true
	for c := range strings.FieldsSeq(changes) {
		m.Lineage = append(m.Lineage, api.SetChange{Epoch: int64(c[0] - '0'), Attach: c[1:2], Revision: int64(c[3] - '0')})
	}
	return i
}

func (i image) with(change func(*api.OrphanedImageStatus)) image { change(&i.Status); return i }

func (i image) holding(digest string) image { i.Status.Digest = digest; return i }

func (i image) blank() image { i.Status.Blank = true; return i.holding("zeros") }

func (i image) describedWith(members string) image {
	i.Status.Description = &api.Description{InSync: set(members)}
	return i
}

func TestWhoHasTheData(t *testing.T) {
	for name, test := range map[string]struct {
		images         []image
		listed, from   string
		members, apart string
		doubt          string
	}{
		"a stale replica of the same epoch":      {images: []image{on("a", 1).remembering("a b", "1x.1"), on("b", 1).remembering("b", "1x.2")}, members: "b"},
		"a stale replica that took a late epoch": {images: []image{on("a", 9).remembering("a b", "1x.1"), on("b", 1).remembering("b", "1x.2")}, members: "b"},
		"--from cannot pick a stale one":         {images: []image{on("a", 1).remembering("a b", "1x.1"), on("b", 1).remembering("b", "1x.2")}, from: "a", members: "b"},
		"one that is catching up knows the set":  {images: []image{on("a", 1).remembering("a b", "1x.1"), on("c", 1).remembering("b", "1x.2")}, members: "b"},
		"a member is away":                       {images: []image{on("a", 1).remembering("a b", "1x.1")}, members: "a b"},
		"a fork":                                 {images: []image{on("a", 3).remembering("a", "1x.1 3z.1"), on("b", 2).remembering("b", "1x.1 2y.1")}, members: "a", apart: "b", doubt: "different histories"},
		"a fork, and a choice":                   {images: []image{on("a", 3).remembering("a", "1x.1 3z.1"), on("b", 2).remembering("b", "1x.1 2y.1")}, from: "b", members: "b", apart: "a", doubt: "different histories"},
		"a branch that never had its member":     {images: []image{on("a", 3).remembering("a b", "1x.1 3z.1"), on("b", 2).remembering("b", "1x.1 2y.1")}, members: "b", apart: "a"},
		"a disk under another name": {
			images: []image{on("a", 1).remembering("a b", "1x.1"), on("b", 1).remembering("a b", "1x.1").with(func(s *api.OrphanedImageStatus) { s.Backend = "new" })}, members: "a new",
		},

		"no set, and descriptions that agree":  {images: []image{on("a", 4).describedWith("a b"), on("b", 4).describedWith("a b")}, listed: "a b", members: "a b"},
		"no set, and a stale description":      {images: []image{on("a", 4).describedWith("a b"), on("b", 4).describedWith("b")}, listed: "a b", members: "b"},
		"no set, and one description":          {images: []image{on("a", 4).describedWith("a b"), on("b", 4)}, listed: "a b", members: "a", apart: "b", doubt: "may differ"},
		"no set, and an attach since":          {images: []image{on("a", 4).describedWith("a"), on("b", 5)}, listed: "a b", members: "b", apart: "a"},
		"no set, and the same bytes":           {images: []image{on("a", 4).holding("x"), on("b", 4).holding("x")}, listed: "a b", members: "a b"},
		"no set, and equal epochs":             {images: []image{on("a", 4).holding("x"), on("b", 4).holding("y")}, listed: "a b", from: "b", members: "b", apart: "a", doubt: "may differ"},
		"no set, and a blank one ahead":        {images: []image{on("a", 5).blank(), on("b", 4).holding("y")}, listed: "a b", members: "b", doubt: "may differ"},
		"no set, and one is missing":           {images: []image{on("a", 4).holding("x")}, listed: "a b", members: "a", doubt: "on b was not found"},
		"no set, and no list":                  {images: []image{on("a", 4).holding("x")}, members: "a", doubt: "a newer one may be missing"},
		"no set, beside an older one that has": {images: []image{on("a", 4).remembering("a b", "1x.1"), on("b", 5)}, listed: "a b", members: "b", apart: "a"},
		"no set, beside a newer one that has":  {images: []image{on("a", 5).remembering("a", "5x.1"), on("b", 4)}, listed: "a b", members: "a"},
		"no set, and only zeros":               {images: []image{on("a", 0).blank(), on("b", 0).blank()}, listed: "a b", members: "a b", doubt: "only zeros"},
	} {
		t.Run(name, func(t *testing.T) {
			for range 2 {
				var replicas []replica
				for _, i := range test.images {
					replicas = append(replicas, replicaOf(i.OrphanedImage, true))
				}
				h := judge(replicas, strings.Fields(test.listed), test.from)
				var members []string
				for _, m := range h.members() {
					members = append(members, m.Backend)
				}
				got := fmt.Sprintf("members %q, apart %q", strings.Join(members, " "), backendsOf(h.losers))
				if got != fmt.Sprintf("members %q, apart %q", test.members, test.apart) || !strings.Contains(h.doubt, test.doubt) || (h.doubt == "") != (test.doubt == "") {
					t.Errorf("%s, with the doubt %q", got, h.doubt)
				}
				slices.Reverse(test.images)
			}
		})
	}
}

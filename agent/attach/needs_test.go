package attach

import (
	"slices"
	"strings"
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// placementOf makes a replica from each list of words. A node is named by its
// replica's words, so that "away" can be read from the name.
func placementOf(replicas ...string) *api.VolumePlacement {
	p := &api.VolumePlacement{}
	for i, words := range replicas {
		has := func(word string) bool { return slices.Contains(strings.Fields(words), word) }
		backend := string(rune('a' + i))
		p.Spec.Replicas = append(p.Spec.Replicas, api.ReplicaLocation{Backend: backend, Node: words, Retiring: has("retiring")})
		image := api.Image{Backend: backend, ID: "id"}
		switch {
		case has("faulty"):
			image = api.Image{Backend: backend, Fault: "broken"}
		case has("remade"):
			image.ID = "other"
		}
		p.Status.Images = append(p.Status.Images, image)
		if has("member") {
			p.Status.InSync = append(p.Status.InSync, api.Member{Backend: backend, ID: "id"})
		}
		if has("unreachable") {
			p.Status.Unreachable = append(p.Status.Unreachable, api.Unreachable{Backend: backend})
		}
	}
	return p
}

func TestRepairNeed(t *testing.T) {
	for replicas, want := range map[string]need{
		"member, member":                  needNothing,
		"member, member away":             needNothing,
		"member, behind":                  needNow,
		"member, behind away":             needLater,
		"member, behind away, behind":     needNow,
		"member, faulty":                  needNothing,
		"member, member faulty":           needNow,
		"member, member remade":           needNow,
		"member, retiring":                needNothing,
		"member, member retiring away":    needNow,
		"member retiring":                 needNothing,
		"member retiring, behind":         needNow,
		"member, member unreachable":      needNow,
		"member, member unreachable away": needLater,
	} {
		present := func(node string) bool { return !strings.Contains(node, "away") }
		if got := repairNeed(placementOf(strings.Split(replicas, ",")...), present); got != want {
			t.Errorf("%s: got %d, want %d", replicas, got, want)
		}
	}
}

func TestSlotsAreBounded(t *testing.T) {
	s := slots{limit: 2}
	got := []bool{s.take("a"), s.take("a"), s.take("b"), s.take("c")}
	s.free("a")
	s.free("a")
	got = append(got, s.take("c"), s.take("a"))
	if want := []bool{true, true, true, false, true, false}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

package rollout

import (
	"strings"
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

type rig struct {
	*Gate
	clock time.Time
	known bool
	all   []*api.VolumePlacement
}

func (r *rig) All() []*api.VolumePlacement { return r.all }

func (r *rig) Synced() bool { return r.known }

func newRig(all ...*api.VolumePlacement) *rig {
	r := &rig{known: true, all: all}
	r.Gate = NewGate("here", r, func() time.Time { return r.clock })
	return r
}

// lagging is a volume whose replica on this node has left the in-sync set.
func lagging() *api.VolumePlacement {
	p := &api.VolumePlacement{}
	p.Name = "db"
	p.Spec.Replicas = []api.ReplicaLocation{{Backend: "here", Node: "here"}, {Backend: "there", Node: "there"}}
	p.Status.Images = []api.Image{{Backend: "here", ID: "1"}, {Backend: "there", ID: "2"}}
	p.Status.InSync = []api.Member{{Backend: "there", ID: "2"}}
	return p
}

func TestWaitsOnlyForWhatCanCatchUp(t *testing.T) {
	rejoin := func(p *api.VolumePlacement) {
		p.Status.InSync = append(p.Status.InSync, api.Member{Backend: "here", ID: "1"})
	}
	cutOff := func(p *api.VolumePlacement) { p.Status.Unreachable = []api.Unreachable{{Backend: "here"}} }
	for name, c := range map[string]struct {
		edit  func(*api.VolumePlacement)
		age   time.Duration
		waits bool
	}{
		"behind":                       {func(*api.VolumePlacement) {}, longest - time.Second, true},
		"behind for too long":          {func(*api.VolumePlacement) {}, longest, false},
		"in sync":                      {rejoin, 0, false},
		"a member yet to be reached":   {func(p *api.VolumePlacement) { rejoin(p); cutOff(p) }, 0, true},
		"not reached after a while":    {cutOff, reached, false},
		"out of service at first":      {func(p *api.VolumePlacement) { p.Status.Outages = []api.Outage{{Backend: "here"}} }, 0, true},
		"out of service after a while": {func(p *api.VolumePlacement) { p.Status.Outages = []api.Outage{{Backend: "here"}} }, reached, false},
		"nothing to copy from":         {func(p *api.VolumePlacement) { p.Status.Outages = []api.Outage{{Backend: "there"}} }, 0, false},
		"faulty":                       {func(p *api.VolumePlacement) { p.Status.Images[0].Fault = "bad magic" }, 0, false},
		"given up":                     {func(p *api.VolumePlacement) { p.Spec.Replicas[0].Retiring = true }, 0, false},
		"in doubt":                     {func(p *api.VolumePlacement) { p.Status.InDoubt = true }, 0, false},
		"being made":                   {func(p *api.VolumePlacement) { p.Status.InSync = nil }, 0, false},
		"new to this node":             {func(p *api.VolumePlacement) { p.Status.Images = p.Status.Images[1:] }, 0, false},
		"another node's is behind":     {func(p *api.VolumePlacement) { p.Status.InSync = []api.Member{{Backend: "here", ID: "1"}} }, 0, false},
	} {
		p := lagging()
		c.edit(p)
		r := newRig(p)
		r.clock = r.clock.Add(c.age)
		if err := r.Ready(); (err != nil) != c.waits || c.waits && !strings.Contains(err.Error(), "db") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestStaysReadyOnceTheRestartIsOver(t *testing.T) {
	p := lagging()
	behind, whole := p.Status.InSync, append([]api.Member{{Backend: "here", ID: "1"}}, p.Status.InSync...)
	r := newRig(p)
	for _, step := range []struct {
		what    string
		after   time.Duration
		known   bool
		members []api.Member
		ready   bool
	}{
		{"with no word from the API server", 0, false, whole, false},
		{"in sync by a late record", time.Second, true, whole, true},
		{"dropped for the restart", time.Second, true, behind, false},
		{"caught up", noticed, true, whole, true},
		{"behind for another cause", time.Second, true, behind, true},
	} {
		r.clock, r.known, p.Status.InSync = r.clock.Add(step.after), step.known, step.members
		if err := r.Ready(); (err == nil) != step.ready {
			t.Errorf("%s: got %v", step.what, err)
		}
	}
}

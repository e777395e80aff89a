package volume

import (
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// build makes a volume that needs two replicas. Each word is a fact about the volume, or is
// a backend's name with the facts about its replica, such as "a:member,retiring".
func build(t *testing.T, words string) (*api.VolumePlacement, Replicas) {
	t.Helper()
	p := &api.VolumePlacement{}
	p.UID, p.Spec.PlacedFor, p.Spec.Size, p.Spec.Contract.Replicas.Min = "uid", "uid", resource.MustParse("1Gi"), 2
	down, stays := map[string]bool{}, map[string]placement.Stay{}
	for word := range strings.FieldsSeq(words) {
		name, facts, isReplica := strings.Cut(word, ":")
		if !isReplica {
			volumeFacts[word](p)
			continue
		}
		at, listed, image := api.ReplicaLocation{Backend: name, Node: name}, true, true
		for fact := range strings.SplitSeq(facts, ",") {
			switch fact {
			case "":
			case "member":
				p.Status.InSync = append(p.Status.InSync, api.Member{Backend: name, ID: name})
			case "extra":
				at.Extra = true
			case "superseded":
				at.Superseded = true
			case "retiring":
				at.Retiring = true
			case "forsaken":
				at.Forsaken = true
			case "unlisted":
				listed = false
			case "imageless":
				image = false
			case "joining":
				p.Status.Joining = append(p.Status.Joining, name)
			case "read":
				p.Spec.Grants = append(p.Spec.Grants, api.Grant{Access: api.AccessRead, Backend: name})
			case "target":
				p.Spec.Move = &api.Move{To: []string{name}}
			case "cordoned":
				stays[name] = placement.Cordoned
			case "departing":
				stays[name] = placement.Departing
			default:
				lasted, err := time.ParseDuration(strings.TrimPrefix(fact, "down="))
				if err != nil {
					t.Fatal(err)
				}
				down[name] = true
				p.Status.Outages = append(p.Status.Outages, api.Outage{Backend: name, Since: metav1.NewTime(now.Add(-lasted))})
			}
		}
		if listed {
			p.Spec.Replicas = append(p.Spec.Replicas, at)
		}
		if image {
			p.Status.Images = append(p.Status.Images, api.Image{Backend: name, ID: name})
		}
	}
	var replicas Replicas
	for _, at := range p.Spec.Replicas {
		b := &api.StorageBackend{Spec: api.StorageBackendSpec{Disk: api.Disk{Node: at.Node}}}
		if !down[at.Backend] {
			b.Status.Conditions = []metav1.Condition{{Type: api.ConditionReady, Reason: api.ReasonAvailable}}
		}
		replicas = append(replicas, Observe(p, at, b, stays[at.Backend]))
	}
	return p, replicas
}

var volumeFacts = map[string]func(*api.VolumePlacement){
	"deleted":  func(p *api.VolumePlacement) { p.DeletionTimestamp = new(metav1.NewTime(now)) },
	"erase":    func(p *api.VolumePlacement) { p.Spec.Erase = true },
	"restored": func(p *api.VolumePlacement) { p.Spec.PlacedFor = "earlier" },
	"doubt":    func(p *api.VolumePlacement) { p.Status.InDoubt = true },
	"copy":     func(p *api.VolumePlacement) { p.Spec.Source = &api.Source{Volume: "other"} },
	"filling":  func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsFilling },
	"blank":    func(p *api.VolumePlacement) { p.Status.Contents = api.ContentsBlank },
	"lost":     func(p *api.VolumePlacement) { p.Status.Fill = &api.Fill{Lost: true} },
	"attached": func(p *api.VolumePlacement) { p.Status.Epoch = 1 },
	"lineage":  func(p *api.VolumePlacement) { p.Status.Lineage = []api.SetChange{{Epoch: 1, Revision: 1}} },
	"outgrown": func(p *api.VolumePlacement) { p.Status.StoredSize = new(resource.MustParse("2Gi")) },
	"grow":     func(p *api.VolumePlacement) { p.Spec.RequestedSize = new(resource.MustParse("2Gi")) },
	"change":   func(p *api.VolumePlacement) { p.Spec.Requested = &api.Contract{} },
}

func TestPhasesAndTheirSteps(t *testing.T) {
	for _, c := range []struct {
		volume string
		phase  Phase
		due    []Step
	}{
		{"", Pending, []Step{Admit}},
		{"grow change", Pending, []Step{Admit}},
		{"a: b:", Creating, []Step{Trim, Replace}},
		{"a:member copy filling", Hydrating, []Step{Trim, Replace}},
		{"a:member copy filling lost", Failed, []Step{Trim, Replace}},
		{"a:member", Available, []Step{Trim, Replace}},
		{"a:member erase", Available, []Step{Trim, Replace}},
		{"a:member restored", Available, []Step{Trim, Replace}},
		{"a:member b:extra,target grow change", Available, []Step{Grow, ChangeContract, Move, Replace}},
		{"a:member b:extra,target grow change doubt", Available, []Step{Grow, ChangeContract}},
		{"a:member doubt outgrown", Available, []Step{FollowRecord}},
		{"a:member b:member,unlisted", Available, []Step{FollowRecord, Trim, Replace}},
		{"a:member b:member,unlisted doubt grow", Available, []Step{FollowRecord}},
		{"a:member b:joining,unlisted doubt grow", Available, []Step{FollowRecord}},
		{"a:member,unlisted doubt", Available, []Step{FollowRecord}},
		{"a: restored grow", RecordMissing, nil},
		{"a: restored filling", RecordMissing, nil},
		{"a: restored deleted", Deleted, []Step{Delete}},
		{"a:member deleted outgrown", Deleted, []Step{Delete}},
		{"a:member deleted erase", Erasing, []Step{Delete}},
	} {
		if p, _ := build(t, c.volume); PhaseOf(p) != c.phase || !slices.Equal(Due(p), c.due) {
			t.Errorf("%q is %s and due %v, want %s and %v", c.volume, PhaseOf(p), Due(p), c.phase, c.due)
		}
	}
}

func TestOnlyAVolumeThatWasNeverUsedIsFormedBlank(t *testing.T) {
	for _, c := range []struct {
		volume   string
		members  int
		contents api.Contents
	}{
		{"", 0, ""},
		{"a: b:imageless", 0, ""},
		{"a: b:", 2, api.ContentsBlank},
		{"a: b:extra c:superseded d:retiring,imageless", 2, api.ContentsBlank},
		{"a: b: copy", 2, api.ContentsFilling},
		{"a: b: deleted", 0, ""},
		{"a: b: attached", 0, ""},
		{"a: b: restored", 0, api.ContentsInUse},
		{"a:member restored blank", 1, api.ContentsInUse},
		{"a: restored copy", 0, api.ContentsFilling},
		{"a:member restored filling", 1, api.ContentsFilling},
		// The set has come from replicas that say that they are unused.
		{"a:member attached lineage", 1, api.ContentsBlank},
		{"a:member attached lineage copy", 1, api.ContentsFilling},
	} {
		p, _ := build(t, c.volume)
		if Form(p); len(p.Status.InSync) != c.members || p.Status.Contents != c.contents {
			t.Errorf("%q has %v and is %q, want %d members and %q", c.volume, p.Status.InSync, p.Status.Contents, c.members, c.contents)
		}
	}
}

func TestWhichPhaseAReplicaMayEnter(t *testing.T) {
	for _, c := range []struct {
		replica string
		phase   ReplicaPhase
		next    []ReplicaPhase
	}{
		{"a:member", Required, []ReplicaPhase{Extra, Superseded, Retiring}},
		{"a:member,extra", Extra, []ReplicaPhase{Required, Superseded, Retiring}},
		{"a:member,extra,superseded", Superseded, []ReplicaPhase{Required, Retiring}},
		{"a:member,superseded,retiring", Retiring, nil},
		{"a:member,retiring,forsaken", Retiring, nil},
		{"a:retiring", Retired, []ReplicaPhase{Forsaken}},
		{"a:retiring,forsaken", Forsaken, nil},
	} {
		for _, to := range []ReplicaPhase{Required, Extra, Superseded, Retiring, Retired, Forsaken} {
			want := c.phase
			if slices.Contains(c.next, to) {
				want = to
			}
			p, _ := build(t, c.replica)
			SetPhase(p, "a", to)
			if got := ReplicaPhaseOf(p, p.Spec.Replicas[0]); got != want {
				t.Errorf("%q, asked to be %s, is %s and not %s", c.replica, to, got, want)
			}
		}
	}
}

func TestWhoseImageMayGo(t *testing.T) {
	for volume, want := range map[string]bool{
		"a:":                       false,
		"a:superseded":             false,
		"a:member,retiring":        false,
		"a:retiring":               true,
		"a:retiring,forsaken":      true,
		"a:member erase":           false,
		"a:member deleted":         false,
		"a:retiring deleted":       false,
		"a:member deleted erase":   true,
		"a:retiring deleted erase": true,
	} {
		if p, _ := build(t, volume); Unwanted(p, p.Spec.Replicas[0]) != want {
			t.Errorf("%q: want %t", volume, want)
		}
	}
	p, _ := build(t, "doubt a:imageless b:retiring c:retiring,imageless d:retiring,imageless,joining")
	if DropRemoved(p); !slices.Equal(Backends(p), []string{"a", "b", "d"}) {
		t.Errorf("%v are left", Backends(p))
	}
}

func TestRepair(t *testing.T) {
	timeouts := Timeouts{Replace: 10 * time.Minute, MoveTarget: 5 * time.Second}
	for _, c := range []struct {
		why, volume string
		add         bool
		// phase is a's afterwards.
		phase ReplicaPhase
	}{
		{"all is well", "a:member b:member", false, Required},
		{"the last but one is waited for", "a:member,down=24s b:member", false, Required},
		{"but not for long", "a:member,down=25s b:member", true, Required},
		{"unless it was stopped on purpose", "a:member,down=9m,cordoned b:member", false, Required},
		{"and has not stayed away", "a:member,down=10m,cordoned b:member", true, Required},
		{"the only copy may be away", "a:member,down=1h b:", false, Required},
		{"it stays while its replacement catches up", "a:member,down=1h b:member c:", false, Required},
		{"and goes when that is in sync", "a:member,down=1h b:member c:member", false, Retiring},
		{"an empty one goes at once", "a:down=30s b:", true, Retired},
		{"its node is being removed", "a:member,departing b:member", true, Required},
		{"it still has a reader", "a:member,departing,read b:member c:member", false, Superseded},
		{"for which it stays", "a:member,superseded,read b:member c:member", false, Superseded},
		{"the better set is not in sync", "a:member,superseded b:member c:", false, Superseded},
		{"the better set is in sync", "a:member,superseded b:member c:member", false, Retiring},
		{"a drain relies on it", "a:member,superseded b:member,departing c:member,departing", true, Superseded},
		{"an extra one does not count", "a:member,extra b:member", true, Extra},
		{"a retired one keeps its room", "a:retiring,down=1h b:member c:member", false, Retired},
		{"unless it was extra", "a:retiring,extra,down=1s b:member c:member", false, Forsaken},
		{"and is away", "a:retiring,extra b:member c:member", false, Retired},
	} {
		p, replicas := build(t, c.volume)
		repair := PlanRepair(p, replicas, timeouts, now)
		Advance(p, replicas, repair)
		if phase := ReplicaPhaseOf(p, p.Spec.Replicas[0]); repair.Add != c.add || phase != c.phase {
			t.Errorf("%s: the change is %+v, and a is %s", c.why, repair.Change, phase)
		}
	}
	if p, replicas := build(t, "a:extra,target,down=5s b:member c:member"); !timeouts.Overdue(p, replicas[0], now) {
		t.Error("a move's destination does not have its own timeout")
	}
}

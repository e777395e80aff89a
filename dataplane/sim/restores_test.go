package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/s3store"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// restores is what the agents do about a record that has gone back in time.
type restores struct {
	// tending is set from the first restore until the record has been found whole.
	tending bool
	// attachAgain is the kubelet's retry.
	attachAgain func(*node)
	// kept are the images that have been set aside as forks.
	kept []*image
	// unplaced has a replica that was placed after the backup.
	unplaced *node

	count, lost, forwards int
}

func (r *record) state() lineage.State {
	return lineage.State{
		Epoch: r.epoch, Attach: r.attach, WriteEpoch: r.writeEpoch, Set: lineage.Set{Members: r.members, Lineage: r.lineage, Used: r.used},
	}
}

func (r *record) setState(s lineage.State) {
	r.epoch, r.attach, r.writeEpoch, r.members, r.lineage, r.used = s.Epoch, s.Attach, s.WriteEpoch, s.Members, s.Lineage, s.Used
	r.noteChange()
}

func (r *record) heldBy(d *device) bool { return r.state().Holds(d.epoch, d.attach) == nil }

// restoreRecord puts back any backup, one from a history that was itself given up too. The agents notice.
func (s *schedule) restoreRecord() {
	if !s.rewinds || s.sharing {
		return
	}
	if s.oneIn(2) {
		s.turnTables()
		return
	}
	backups := s.record.backups
	s.restore(backups[len(backups)-1-s.rand.IntN(min(len(backups), []int{4, 1000}[s.rand.IntN(2)]))], true)
}

// turnTables has a replica miss some writes, and then come back alone to a record that trusts it.
func (s *schedule) turnTables() {
	backup, stale := s.record.state(), s.anyHolder()
	stale.powerOff()
	if s.device().gone {
		s.takeOver()
	}
	s.pass(20 * time.Second)
	for _, n := range s.nodes {
		n.powerOff()
		s.after(s.duration(), n.powerOn)
	}
	s.restore(backup, true)
	if stale.powerOn(); len(backup.Members) > 0 {
		s.startClients(s.attach(stale))
	}
}

// loseRecord leaves what a new cluster has, or an object that has come back with no status.
func (s *schedule) loseRecord() {
	if s.rewinds && !s.sharing {
		s.restores.lost++
		s.restore(lineage.State{}, true)
	}
}

func (w *world) restore(backup lineage.State, noticed bool) {
	w.tell("the record goes back to %+v", backup)
	w.record.setState(backup)
	w.record.inDoubt = noticed
	if w.restores.count++; !w.restores.tending {
		w.restores.tending = true
		w.tend()
	}
}

// tend has one agent look at the record, and the next a little later.
func (w *world) tend() {
	if !w.restores.tending {
		return
	}
	w.after(w.jitter(400*time.Millisecond), w.tend)
	n := w.nodes[w.rand.IntN(len(w.nodes))]
	if !n.running() || !w.reachesRecord(n) {
		return
	}
	// An engine often comes before any replica's agent does.
	if n.image != nil && w.oneIn(8) {
		n.agent.spawn(0, func() { w.askReplica(n) })
	}
	for _, d := range w.devices {
		if d.node == n && d.serving() && !d.gone {
			w.tendEngine(d)
		}
	}
}

func (n *node) memory() (lineage.Replica, error) {
	if n.bucket == nil {
		return n.replica.Probe()
	}
	info, memory, err := s3store.Describe(context.Background(), n.bucket, bucketFolder)
	return memory.Of(info), err
}

// storedMemory is what the replica would say after a power cut.
func (n *node) storedMemory() (lineage.Replica, error) {
	if n.bucket != nil {
		return n.memory()
	}
	w, left := n.world, n.image.clone()
	left.cutPower(&w.clock)
	disk, err := store.Open(left.open(&process{clock: &w.clock}, new(disk)), instantHost{}.NewLock)
	if err != nil {
		return lineage.Replica{}, err
	}
	return disk.Memory().Of(disk.Info()), nil
}

func (w *world) askReplica(n *node) {
	agent := n.agent
	if replica, err := n.memory(); err == nil {
		agent.after(w.jitter(10*time.Millisecond), func() {
			if w.forward(n.name, replica) && !w.record.inDoubt && n.image != nil && n.image.id.String() == replica.ID {
				w.keepFork(n)
			}
		})
	}
}

func (w *world) forward(from string, replica lineage.Replica) (forked bool) {
	was := w.record.state()
	now, forked := lineage.Forward(was, replica)
	if now.Epoch != was.Epoch || !now.Equal(was.Set) {
		w.tell("%s brings the record forward to %+v", from, now)
		w.record.setState(now)
		w.record.inDoubt = w.record.inDoubt || now.Epoch != was.Epoch || !slices.Equal(now.Lineage, was.Lineage)
		w.restores.forwards++
	}
	return forked
}

func (w *world) keepFork(n *node) {
	w.tell("%s: sets its image aside as a fork", n.name)
	w.restores.kept = append(w.restores.kept, n.image)
	n.powerOff()
	if n.bucket != nil {
		_ = s3store.Remove(context.Background(), n.bucket, bucketFolder) // It never fails.
	}
	w.model.excuse(n)
	n.format()
	n.powerOn()
}

func (w *world) tendEngine(d *device) {
	r, status := &w.record, d.engine.Status()
	if status.Later != nil && !d.reported {
		d.reported = true
		w.forward(d.node.name+"'s engine", *status.Later)
	}
	if status.Phase == engine.Deposed || status.Phase == engine.Failed {
		if again := w.restores.attachAgain; again != nil && d == w.device() && len(r.members) > 0 && (status.Phase == engine.Deposed || !r.heldBy(d)) {
			again(d.node)
		}
		return
	}
	switch err := r.state().Holds(d.epoch, d.attach); {
	case errors.Is(err, lineage.ErrDeposed), lineage.Compare(r.lineage, status.Known.Lineage) == lineage.Forked:
		d.engine.Depose(lineage.ErrDeposed.Error())
	case err != nil || lineage.Compare(r.lineage, status.Known.Lineage) == lineage.Later:
		status.Known.WriteEpoch = d.known.writeEpoch
		w.forward(d.node.name+"'s engine", lineage.Replica{State: status.Known})
	default:
		if r.inDoubt && status.Heard && d.doubted == w.restores.count {
			w.tell("epoch %d has heard from all members", d.epoch)
			r.inDoubt = false
			w.model.checkMembers()
		}
		// An agent that runs through a restore starts again, and so greets every replica anew.
		if d.doubted != w.restores.count {
			d.doubted = w.restores.count
			d.node.killAgent()
			d.node.startAgent()
			return
		}
		d.engine.Update(w.settings(d.node))
	}
}

// othersRemember reports whether a member on another node could bring a lost record back.
func (w *world) othersRemember(n *node) bool {
	return !w.record.inDoubt && slices.ContainsFunc(w.members(), func(other *node) bool {
		memory, err := other.storedMemory()
		return other != n && err == nil && len(memory.Lineage) > 0 && slices.Equal(memory.Lineage, w.record.lineage)
	})
}

// settleRecord checks that the record comes forward by itself. A person is needed only for a member that is gone for good.
func (s *schedule) settleRecord() {
	if !s.restores.tending {
		return
	}
	settled := func() bool {
		return !s.record.inDoubt && s.record.heldBy(s.device()) && s.device().opened && !s.device().gone && s.status().Phase != engine.Deposed
	}
	for _, n := range s.holders() {
		n.agent.spawn(0, func() { s.askReplica(n) })
	}
	s.pass(time.Second)
	if s.device().gone {
		s.takeOver()
	}
	if !s.until(settleLimit, settled) && len(s.members()) < len(s.record.members) {
		s.tell("a person accepts that a member is gone")
		s.record.inDoubt = false
		s.model.checkMembers()
		// The engine may have known of a later set, all of which is gone. Its pod is then started again.
		if s.status().Phase == engine.Failed && len(s.members()) > 0 {
			s.takeOver()
		}
	}
	if !s.until(settleLimit, settled) && !s.lostForGood() {
		s.failf("the record did not come forward: %+v, with the engine at %+v", s.record.state(), s.status())
	}
	s.pass(10 * time.Second)
	s.restores.tending = false
	s.record.past = nil
	s.record.noteChange()
}

// lostForGood reports whether the engine says that every member's image is gone, and is right. That takes
// the loss of one image while the other member's removal is on its way to the record.
func (s *schedule) lostForGood() bool {
	knowsLater := func(n *node) bool {
		memory, err := n.storedMemory()
		return err != nil || lineage.Compare(s.record.lineage, memory.Lineage) == lineage.Later
	}
	return len(s.record.members) > 0 && len(s.members()) == 0 && s.status().Phase == engine.Failed && !slices.ContainsFunc(s.holders(), knowsLater)
}

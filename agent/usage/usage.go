// Package usage counts what this node's engines send to backends, and adds it to
// each placement's status.usage. An agent that is killed loses what it has
// counted since its last checkpoint. A write whose answer is lost is not counted twice.
package usage

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/volume"
)

const (
	// saveEvery is multiplied by the number of a volume's readers, so that together they write no more than one.
	saveEvery = time.Minute
	// remembered is how many engines' counters an account keeps: a reader's, the
	// holder's, and those of the last few, whose statuses may come late.
	remembered = 8
	// trickle is how many requests may go unsaved while the volume's user is idle.
	// An engine sends a few of its own, which must not cause steady writes.
	trickle = 10_000
)

// Accounts has one account for each volume with an engine here.
type Accounts struct {
	record record.Record
	now    func() time.Time
	saving keylock.Locks

	mu       sync.Mutex
	accounts map[string]*account
}

type account struct {
	// prices outlast a replica, whose last requests may be counted after it has gone.
	prices map[string]api.Prices
	placed []string
	// engines has the one that was counted last at its end.
	engines []*counters
	// requests is how many nodes share the volume.
	requests int

	// The total is recorded, sending and fresh together.
	recorded, fresh api.Usage
	// sending is on its way to the record, and sent is the record with it added. If
	// the answer is lost, finding sent there shows that it arrived.
	sending, sent *api.Usage
	// notable is set if fresh is worth a write.
	notable bool
	saved   time.Time
}

// counters are one engine's, as they were last seen.
type counters struct {
	id            uint64
	replicas      map[string]engine.ReplicaStatus
	userRequests  int64
	outOfContract time.Duration
}

func (c *account) countersOf(id uint64) *counters {
	counted := &counters{id: id, replicas: map[string]engine.ReplicaStatus{}}
	if i := slices.IndexFunc(c.engines, func(e *counters) bool { return e.id == id }); i >= 0 {
		counted = c.engines[i]
		c.engines = slices.Delete(c.engines, i, i+1)
	}
	c.engines = append(c.engines[max(0, len(c.engines)+1-remembered):], counted)
	return counted
}

// New returns Accounts with none open.
func New(r record.Record, now func() time.Time) *Accounts {
	return &Accounts{record: r, now: now, accounts: map[string]*account{}}
}

// Learn opens a volume's account, and takes the prices for what is counted next.
func (a *Accounts) Learn(p *api.VolumePlacement) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.accounts[p.Name]
	if c == nil {
		c = &account{prices: map[string]api.Prices{}, saved: a.now()}
		if p.Status.Usage != nil {
			c.recorded = *p.Status.Usage.DeepCopy()
		}
		a.accounts[p.Name] = c
	}
	c.requests = len(p.Status.Requests)
	c.placed = c.placed[:0]
	for _, replica := range p.Spec.Replicas {
		c.prices[replica.Backend], c.placed = replica.Cost, append(c.placed, replica.Backend)
	}
}

// Count takes in an engine's counters. A status that is older than the last adds nothing.
func (a *Accounts) Count(status dataplane.Status) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.accounts[status.Volume]
	if c == nil {
		return
	}
	counted := c.countersOf(status.ID)
	// If a replica comes back, its counters start again.
	maps.DeleteFunc(counted.replicas, func(backend string, _ engine.ReplicaStatus) bool {
		return !slices.Contains(c.placed, backend) &&
			!slices.ContainsFunc(status.Replicas, func(r engine.ReplicaStatus) bool { return r.Backend == backend })
	})
	if requests := status.Reads + status.Writes; requests > counted.userRequests {
		counted.userRequests, c.notable = requests, true
	}
	if late := status.OutOfContract - counted.outOfContract; late > 0 {
		c.fresh.OutOfContractSeconds += late.Seconds()
		counted.outOfContract, c.notable = status.OutOfContract, true
	}
	for _, replica := range status.Replicas {
		was, price := counted.replicas[replica.Backend], c.prices[replica.Backend]
		if replica.Reads < was.Reads || replica.Writes < was.Writes {
			continue
		}
		counted.replicas[replica.Backend] = replica
		more := api.ReplicaUsage{Backend: replica.Backend, Reads: replica.Reads - was.Reads, Writes: replica.Writes - was.Writes}
		if replica.StoredBytes != was.StoredBytes && status.Phase != engine.Deposed {
			more.StoredBytes, c.notable = replica.StoredBytes, true
		}
		if more != (api.ReplicaUsage{Backend: replica.Backend}) {
			add(&c.fresh, api.Usage{
				Reads: more.Reads, Writes: more.Writes, Replicas: []api.ReplicaUsage{more},
				RequestCost: (float64(more.Reads)*price.Read + float64(more.Writes)*price.Write) / 1e6,
			})
		}
	}
}

// Total is a volume's usage since it was made, with what is not yet saved.
func (a *Accounts) Total(name string) (total api.Usage, known bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.accounts[name]
	if c == nil {
		return total, false
	}
	add(&total, c.recorded)
	if c.sending != nil {
		add(&total, *c.sending)
	}
	add(&total, c.fresh)
	return total, true
}

// Unsaved says whether a volume has had I/O that is worth a write.
func (a *Accounts) Unsaved(name string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.accounts[name]
	return c != nil && c.unsaved()
}

func (c *account) unsaved() bool {
	return c.notable || c.sending != nil || c.fresh.Reads+c.fresh.Writes >= trickle
}

// SaveIfDue saves about once a minute while a volume is busy.
func (a *Accounts) SaveIfDue(ctx context.Context, name string) error {
	a.mu.Lock()
	c := a.accounts[name]
	due := c != nil && a.now().Sub(c.saved) >= saveEvery*time.Duration(max(c.requests, 1)) && c.unsaved()
	a.mu.Unlock()
	if !due {
		return nil
	}
	return a.Save(ctx, name)
}

// Close forgets the account of a volume that has no engine and is not getting one.
// It keeps one that has anything to save, and then returns false.
func (a *Accounts) Close(name string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c := a.accounts[name]; c != nil && (c.sending != nil || c.hasFresh()) {
		return false
	}
	delete(a.accounts, name)
	return true
}

func (c *account) hasFresh() bool {
	return len(c.fresh.Replicas) > 0 || c.fresh.OutOfContractSeconds > 0
}

// Save adds what has been counted to the record. It needs no epoch: the requests
// of a deposed engine were sent too.
func (a *Accounts) Save(ctx context.Context, name string) error {
	if err := a.saving.Lock(ctx, name); err != nil {
		return err
	}
	defer a.saving.Unlock(name)
	for again := true; again; {
		var c *account
		if c, again = a.nextToSend(name); c == nil {
			return nil
		}
		// A conflict leaves no doubt, even if another reader has added just as much.
		doubted := c.sent
		_, err := a.record.Update(ctx, name, func(p *api.VolumePlacement) error {
			if c.sent = doubted; !arrived(doubted, p) {
				c.addTo(p)
			}
			return nil
		})
		if err != nil && !errors.Is(err, record.ErrGone) {
			return err
		}
		a.mu.Lock()
		if err == nil {
			c.recorded = *c.sent
		}
		c.sending, c.sent, c.saved = nil, nil, a.now()
		a.mu.Unlock()
	}
	return nil
}

// nextToSend returns nil if there is nothing. What an earlier call left in doubt goes first, by itself.
func (a *Accounts) nextToSend(name string) (c *account, inDoubt bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c = a.accounts[name]
	switch {
	case c != nil && c.sending != nil:
		return c, true
	case c == nil || !c.hasFresh():
		return nil, false
	}
	c.sending, c.fresh, c.notable = new(c.fresh), api.Usage{}, false
	return c, false
}

// arrived says whether the record holds a write whose answer was lost. Other readers
// may have added since, and a total that may hold it is taken to.
func arrived(sent *api.Usage, p *api.VolumePlacement) bool {
	recorded := p.Status.Usage
	if sent != nil && recorded != nil && p.Spec.ReadOnlyMany {
		return recorded.Reads >= sent.Reads && recorded.Writes >= sent.Writes && recorded.OutOfContractSeconds >= sent.OutOfContractSeconds
	}
	return sent != nil && equality.Semantic.DeepEqual(sent, recorded)
}

func (c *account) addTo(p *api.VolumePlacement) {
	total := cmp.Or(p.Status.Usage, &api.Usage{})
	add(total, *c.sending)
	total.Replicas = slices.DeleteFunc(total.Replicas, func(r api.ReplicaUsage) bool { return !volume.HasReplica(p, r.Backend) })
	p.Status.Usage, c.sent = total, total.DeepCopy()
}

// add takes stored bytes as a level, of which zero means unknown.
func add(total *api.Usage, more api.Usage) {
	total.Reads += more.Reads
	total.Writes += more.Writes
	total.RequestCost += more.RequestCost
	total.OutOfContractSeconds += more.OutOfContractSeconds
	for _, replica := range more.Replicas {
		i := slices.IndexFunc(total.Replicas, func(r api.ReplicaUsage) bool { return r.Backend == replica.Backend })
		if i < 0 {
			total.Replicas = append(total.Replicas, replica)
			continue
		}
		sum := &total.Replicas[i]
		sum.Reads += replica.Reads
		sum.Writes += replica.Writes
		sum.StoredBytes = cmp.Or(replica.StoredBytes, sum.StoredBytes)
	}
}

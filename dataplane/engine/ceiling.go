package engine

import "time"

// ceilingCredit is how much unused time a volume may make up for. It covers
// late timers and short stalls, and is too little to show in a rate.
const ceilingCredit = 200 * time.Millisecond

// ceiling holds a volume to its limits on bandwidth and IOPS.
type ceiling struct{ bytes, ops pace }

// pace lets a request go when all before it have been paid for.
type pace struct {
	perSecond int64
	paidUntil time.Duration
}

func (c *ceiling) next() time.Duration { return max(c.bytes.paidUntil, c.ops.paidUntil) }

func (c *ceiling) charge(now time.Duration, bytes int64) {
	c.bytes.charge(now, bytes)
	c.ops.charge(now, 1)
}

func (p *pace) charge(now time.Duration, amount int64) {
	if p.perSecond > 0 {
		p.paidUntil = max(p.paidUntil, now-ceilingCredit) + time.Duration(amount)*time.Second/time.Duration(p.perSecond)
	}
}

// set forgives a debt run up at another rate.
func (p *pace) set(now time.Duration, perSecond int64) {
	if perSecond != p.perSecond {
		p.perSecond, p.paidUntil = perSecond, min(p.paidUntil, now)
	}
}

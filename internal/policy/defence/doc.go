// Package defence tells, from how one volume's requests fare, what it is owed and how
// far other work must give way to it. It does no I/O and reads no clock, and nothing
// here is safe for concurrent use.
//
// A volume is owed its floor, or what it reaches alone if that is less. So it falls
// short only while it is both behind its floor and waits longer than it would alone.
// Each of those is a debt of time. The first turns the pressure on and off, and the
// second is its level. That is an integral controller: the pressure rises until the volume
// keeps up, falls while it does better, and needs to know nothing of what holds it up.
//
// A latency target has a debt too, which late requests raise and timely ones pay off.
package defence

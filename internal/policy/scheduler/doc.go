// Package scheduler decides which request a backend serves next. It does no
// I/O and reads no clock: time is a duration since any origin, and must not run
// backwards. Nothing here is safe for concurrent use.
//
// # Cost
//
// The one currency is the backend's time. A request costs
// max(bytes/bandwidth, 1/iops), by the stated rates or the measured ones of its
// direction, whichever are lower. A floor is a part of that time: see [Rates.Part].
// Only stated rates pace the backend.
//
// Flushes have dispatch slots of their own.
//
// # Order
//
// As in mClock (Gulati, Merchant and Varman, OSDI 2010), a flow has one tag
// that says when its floor is next due, and one for its turn by weight.
//
//  1. Firm floors that are due.
//  2. The background floor, for repair and scrub.
//  3. Soft floors that are due, while all floors together stay within the upper
//     bound of the real-time share.
//  4. The classes by share, and within a class the flows by weight. What a
//     class got through floors counts towards its share, but a flow's weight is
//     its part of what is left over, on top of its floor. A turn by weight
//     lasts for one request, or for 50 µs of small ones.
//
// A Firm floor waits only for other Firm floors. It borrows from the pacing,
// which the others repay, and it has dispatch slots whatever they have in
// flight. So a flow of small requests does not lose a turn to each large
// request of its neighbours.
//
// # Squeeze
//
// A volume that falls short all the same puts a [Pressure] on its flow. While any
// flow presses, work beyond floors is held to a part of the backend's time, in rate
// and in depth, flushes and background work too. The flows that press get the rest.
//
// # Tenants
//
// The Firm floors of one [Tenant], with their flushes, are sure of a part of the device's
// time. They are held to it while the Firm floor of another, which is within its own, presses.
package scheduler

// Package fastpath holds what makes I/O quicker and changes no outcome. Each part wraps
// an interface of the plain path or falls back on it, so a volume works without any of them.
//
//	part              saves                                 the plain path
//	Queue             a goroutine for each small read       replica.Store's Read
//	Poller            waking a thread for each small read   the frontend's reader
//	CoalesceRequests  a send for each small write           a wire.Conn
//	CoalesceReplies   a send for each answer to one         a wire.Receiver
//	FlushAhead        a round trip in each commit           a wire.Conn
//
// It reads no clock, starts no goroutine and makes no system call, so the simulation
// runs it. On a node, packages aio and wakeup do that for it.
//
// A part belongs here only while it gains 5% on some row of the benchmark.
package fastpath

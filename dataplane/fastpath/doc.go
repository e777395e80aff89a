// Package fastpath holds what makes I/O quicker and changes no outcome. Each part wraps
// an interface of the plain path or falls back on it, so a volume works without any of them.
//
//	part              saves                                 the plain path
//	Queue             a goroutine for each small read       replica.Store's Read
//	Poller            waking a thread for each small read   the frontend's reader
//	CoalesceRequests  a send for each small write           a wire.Conn
//	CoalesceReplies   a send for each answer to one         a wire.Receiver
//	FlushAhead        a round trip in each commit           a wire.Conn
//	aio.Lane          a thread for each transfer            a store.File
//
// It reads no clock, starts no goroutine and makes no system call, so the simulation
// runs it. On a node, packages aio and wakeup do that for it.
//
// A layer keeps the tuning that is only a matter of how it does its own work: huge pages in
// package buffer, one system call for many records in wire, and the journal in store.
//
// Tuning stays only while it gains 5% on some row of the benchmark.
package fastpath

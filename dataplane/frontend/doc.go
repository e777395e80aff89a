// Package frontend presents a block.Device as a kernel block device that
// survives the death of the process that serves it. It touches /dev/fuse, its
// own loop devices and the pending log, and knows nothing of replicas.
//
// The device is a loop device over a FUSE mount of one file. The mount is
// attached nowhere: only the loop device refers to it, and the loop device
// clears itself at its last close. So nothing is left to clean up, whatever dies.
//
// # Descriptors
//
// A device is three descriptors, of which the keeper holds copies:
//
//  1. /dev/fuse. When its last copy is closed, all I/O fails.
//  2. The memory described below.
//  3. The anchor, a socket in whose queue the open loop device lies.
//
// The last close of a loop device waits for its I/O, and so must never come in
// a process that still holds /dev/fuse. The living close in the order above.
// The dying have no say in the order, but the kernel releases what lies in a
// socket only after every file that the process held directly.
//
// For the same reason the serving process never uses the FUSE file or the loop
// device. A short-lived child does, which holds neither /dev/fuse nor the lock.
//
// # Memory
//
// The kernel never sends a request twice, so each one is read straight into a
// memfd, which is also the pending log. Its server holds a flock on it. Numbers
// are in the machine's byte order. Version 1:
//
//	offset   size
//	0        8         "SLUICELG"
//	8        4         version
//	12       4         the loop device's number
//	16       8         the device's size, which only grows
//	24       4         S, the number of slots, a multiple of 512
//	28       4         R, the size of the ring, a multiple of 64 KiB
//	32       4         flags: 1 destroyed, 2 broken, 4 read-only
//	36       4         which copy of the state is current, 0 or 1
//	40       2 × 4     the length of each copy
//	64 KiB   2 × 32 KiB  the copies of the state
//	128 KiB  S × 128   the slots
//	then     R         the ring, in which each write's data starts on a 4 KiB page
//
// A slot:
//
//	0    80  a FUSE request without its data; the slot is free while the
//	         first four bytes, its length, are zero. A request that did not come
//	         from the kernel has the same form, with a unique number of zero.
//	80   8   a write's or zeroing's place in the order of submission; 0 until it has one
//	88   4   where in the ring its data is
//	92   4   1 if success may have been reported
//	96   4   the error that must be reported, or 0
//	100  4   a bit for each block.MaxZero of the range that is out of the log
//	104  4   how often it has caused a panic
//
// # Dying at any instant
//
// Each step below is one atomic store or one system call.
//
//	after this step                  a successor
//	the slot is prepared             sees a free slot
//	the kernel has filled it         asks the kernel whether it still waits for the
//	                                 request, and if so runs it after all that have a place
//	it is given its place            runs it in that place
//	it is submitted                  the same
//	it is marked answered            the same, as Answered
//	the kernel has the reply         the same; the second reply is refused, harmlessly
//	it is marked out of the log      only replies
//	the slot is freed                sees a free slot
//
// Reads and flushes have no place and no marks. They run after the writes.
//
// A kill cannot cut a system call on /dev/fuse short unless the call takes a
// page fault, and then the kernel fails that one request. So slots and ring are
// resident and locked before they are read into.
package frontend

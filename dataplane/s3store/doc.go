// Package s3store keeps one replica in an object store, as a log.
// It touches only the objects in that replica's folder, and its Host has the clock.
//
// Changes are gathered in memory, in the open segment. A commit replaces one
// small object, the head, on condition that it is still the one that this opener
// wrote. An open segment that is small travels inside the head, so a small flush
// is one PUT. A larger one is first uploaded as an object of its own. Each commit
// is a whole state of data and generations, so no block is ever torn.
//
// Like package replica, a Store starts no goroutine and reads no clock.
//
// # Fencing
//
// An opener claims the replica by replacing the head with one of the next
// incarnation, and only then reads anything else. No two heads are ever equal, so
// every conditional PUT of an earlier opener now fails, however late it comes. A
// flush with nothing to write reads the head instead. An opener that does not know
// the outcome of a commit gives up, and the next one's claim settles it.
//
// All other objects are named by incarnation and number. A name is used once, for
// one content, and means nothing until a head refers to it. So it does no harm
// that a late PUT can bring a deleted object back.
//
// # Garbage collection
//
// An opener deletes an object only if its incarnation is no later than the
// opener's own, the last head that the opener is sure to have written does not
// need it, and no read is using it. Every later head descends from that one, and
// adds only objects that this opener still holds or that are of later incarnations.
// So the rule holds for an opener that has been deposed and does not know it.
//
// # Format, version 2
//
// Numbers are little-endian, and every checksum is CRC-32C. Under a replica's folder:
//
//	head                      the head
//	ID/INCARNATION-NUMBER     segments and checkpoints; all three in hexadecimal, 32, 16 and 16 digits
//	ID/wanted                 8 bytes: an epoch whose claim keeps losing to the holder's commits
//	set-aside/ID              a head that could not be used, and was replaced by the replica with this ID
//
// A segment is its slots and then its records. A slot is a block of 4096 bytes
// and 4 of checksum, taken over the block's number in 8 bytes and then the block.
// A record is a change:
//
//	offset  size
//	     0     1  kind: 1 write, 2 move, 3 zero, 4 spoil, 5 seal
//	     1     3  zero
//	     4     4  first block; for a seal, the region
//	     8     8  number of blocks; for a seal, the generation
//
// Writes and moves take the segment's slots in order. Writes, zeros and spoils
// make their regions Dirty, but a zero leaves a Blank region Blank.
//
// A reference describes an object:
//
//	 0     8  incarnation
//	 8     8  number
//	16     8  size
//	24     4  number of slots
//	28     4  checksum of all that follows the slots
//
// The head:
//
//	  0     8  magic, "SLUICES3"
//	  8     4  format version
//	 12     4  flags: 1 a draft, which counts as no replica; 2 an opener could not load the index
//	 16    16  replica ID
//	 32     8  incarnation
//	 40     8  a random number of the opener's
//	 48     8  number of commits
//	 56     8  epoch
//	 64     8  volume size
//	 72     8  region size
//	 80    32  reference to the checkpoint; all zero for a blank volume
//	112     4  n, the segments since the checkpoint
//	116     4  number of slots in the open segment
//	120     4  m
//	124     m  memory, as package store lays it out
//	      32n  references to those segments, oldest first
//	           the open segment
//	        4  checksum of all the above but the open segment's slots
//
// A head of version 1 has neither m nor the memory. The next claim replaces it.
//
// A checkpoint is the index as it stood at the end of a segment:
//
//	0     4  s, the segments in use
//	4    8r  one geometry.Generation for each region
//	    32s  references to the segments
//	    16e  extents, in order of block. None crosses a multiple of 4096 blocks
//
// An extent is four numbers of 4 bytes: first block, number of blocks, position
// of its segment in the list or 0xffffffff if it is spoilt, and first slot. A
// block in no extent reads as zeros.
//
// A reader refuses a later version, and flags that it does not know. It never
// replaces such a head.
package s3store

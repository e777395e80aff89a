// Package store keeps one replica on a disk.
// It touches only the files in that replica's folder, through an interface that a simulation can replace.
//
// # The way of a change
//
// A small write goes to the write-ahead log, and a flush is then one write and one sync (write.go). Write-back
// takes it to the image later, and a checkpoint makes the image durable and frees the log (write_back.go).
// A large write or a discard is announced in the log, and then made in place (in_place.go).
//
// # Format, version 3
//
// A replica is a folder of four files, a journal, and a file for each snapshot point. Numbers are
// little-endian, and every checksum is CRC-32C.
//
// data.img is the volume, byte for byte, as a sparse file, but for what only the log has yet.
//
// wal is the write-ahead log. Package wal has its format.
//
// sums is sparse too. It has four bytes for each 4 KiB block of data.img: the block's checksum
// XOR the checksum of a block of zeros. So a hole's entry is zero. An entry of "LOST" that does
// not match its block records that the block is lost, and one that matches it XOR "TORN" that it is torn.
//
// meta has a header, two copies of the state, and the generations:
//
//	offset  size
//	     0     8  magic, "SLUICERP"
//	     8     4  format version
//	    12     4  block size, 4096
//	    16     8  region size
//	    24    16  replica ID
//	    40     4  checksum of bytes 0 to 39
//
//	  4096     8  epoch
//	  4104     8  volume size
//	  4112     8  write epoch: the latest that any engine has named
//	  4120     4  checksum of bytes 4096 to 4119
//	  4124     8  sequence: the number of states stored before this one
//	  4132     2  m
//	  4134     m  memory
//	           4  checksum of bytes 4096 to 4119, and of all from 4124 on
//	  8192        the same again
//
//	 12288    8n  one geometry.Generation for each region
//
// The copies of the state are written one after the other, so a power cut tears
// at most one, and the valid one with the higher sequence counts. A generation needs no
// checksum: a damaged one equals no other replica's, which only costs a comparison.
// A region is Dirty if its entry is "DIRTY" or zero, or if the log has a record for it.
//
// The memory is a series of fields. A number is an unsigned varint, a text is its
// length and then its bytes, and a list is its length and then its entries:
//
//	text  the volume's name
//	text  the attach that owns the epoch
//	byte  1 if the volume has been used
//	list  the in-sync set: for each, the texts of its backend and its ID
//	list  the replicas that are catching up, likewise
//	list  the set's lineage: for each, an epoch, an attach as a text, and a revision
//
// In version 1 the state ends at byte 4123, and of two copies the one with the higher
// epochs or size counts. It becomes version 2 when an engine first greets it: both copies
// are written, and then the header. Version 2 has no log. It becomes version 3 at that
// greeting too: the log is made durable, and then the header is written.
//
// journal holds entries of sums that a checkpoint has made durable there and not in
// place. It may be empty or absent. It is a series of batches, each padded to a
// multiple of 4096 bytes, and no more than 16 MiB of it count:
//
//	 0     8  run: a random number, the same in every batch
//	 8     4  n
//	12   12n  records: a block's number in 8 bytes, and its entry in 4
//	       4  checksum of the bytes before
//
// The series ends at a batch that fails its checksum, or has another run than
// the first. Opening the replica applies the records in order, syncs sums, and then
// empties the journal by zeroing its start. It is emptied too before a region that it names is
// sealed, and before a block is recorded as lost.
//
// cut-NAME is a snapshot point: the volume as it was at one moment. It holds the old contents
// of each copy-on-write chunk that has been changed since. It is sparse. Each part
// after the regions starts on a multiple of 4096.
//
//	 0     8  magic, "SLUICECT"
//	 8     4  format version
//	12     4  chunk size, 65536
//	16     8  volume size at that moment
//	24     8  region size
//	32    16  replica ID
//	48     4  checksum of bytes 0 to 47 and of the regions
//	52     n  a byte for each region: 1 if it held only zeros, and nothing is saved there
//	          a byte for each chunk: 0 it is still in data.img, 0xa5 saved, 0x5a it held zeros
//	          the saved chunks' checksums, laid out as in sums
//	          the saved chunks, laid out as in data.img
//
// A chunk is durable there before its byte is written, and that before data.img
// changes. A snapshot point that cannot be kept so is first removed, durably.
//
// A reader refuses a later version. Anything that an older reader must not
// ignore raises the version.
//
// # After a crash
//
// The image changes only where a durable record names the change. Opening the replica writes the
// logged blocks back, and zeroes again what was being zeroed. That leaves the writes in place
// that no flush had settled. A block of theirs that fails its checksum is marked as Torn, and any
// other that does is Damaged. The engine decides what to do about each.
//
// A region whose entry in meta is zero was changed while the replica had no log, and
// no more than that was recorded. Until it is sealed, every mismatch in it is Torn.
package store

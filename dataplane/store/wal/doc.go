// Package wal is a replica's write-ahead log: a ring of records in a file that has all its room.
// It touches only that file, and has no clock and no goroutine. Package store says what the records mean.
//
// # Format, version 1
//
// The file is a series of pages of 4096 bytes. Numbers are little-endian, and every checksum
// is CRC-32C. The first two pages each start with the header:
//
//	offset  size
//	     0     8  magic, "SLUICEWL"
//	     8     4  format version
//	    12    16  replica ID
//	    28     4  run: the number of processes that have written a header
//	    32     8  the number of pages in the ring
//	    40     8  tail: the position of the first batch that counts
//	    48     8  settled: the batches before this position are durable, and so are their changes in place
//	    56     4  checksum of bytes 0 to 55
//
// Of two valid copies, the one with the higher run, and then the higher positions, counts. The ring follows.
// A position counts pages from 1 and never goes back, and its page of the ring is its remainder.
//
// Records are written in batches of two pages or more. Each sector of 512 bytes has 496 of its batch's body, and a stamp:
//
//	496  6  the batch's position, or 0 if the sector has never been used
//	502  1  the number of its pages
//	503  1  the number of its records
//	504  4  the run that wrote it
//	508  4  checksum of bytes 0 to 507
//
// The body starts with the table of records. Then come the blocks of the Data records, in order, each as
// its checksum and its 4096 bytes. Zeros follow, and the body ends with the table again. A record is:
//
//	 0  8  the number of its first block
//	 8  4  the number of blocks
//	12  4  its kind: 1 Data, 2 Write, 3 Zero, 4 Spoil
//
// # Torn or damaged
//
// A power cut leaves each sector old or new, and either has a valid stamp. So a batch with a valid sector of
// another batch was never whole, nobody was told that it is durable, and the log ends there. From the settled
// position on, a batch must be of the header's run, or what a crash left beyond the end could count later.
//
// A sector that fails its checksum, or cannot be read, is damaged. That costs the blocks that lie in it, and never the batches that follow.
// The two tables are in different pages, so that the loss of a page does not hide which blocks those are.
package wal

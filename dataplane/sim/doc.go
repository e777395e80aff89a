// Package sim runs the real engine, fast path, replica and stores against a fake clock,
// kernel, network, cluster record, disk and object store, under faults drawn from a seed.
// It is all tests.
//
// One thing runs at a time: code that blocks is a coroutine, which yields at
// each file operation. So a seed replays exactly:
//
//	SLUICE_SIM_SEED=17 go test ./dataplane/sim -run 'TestSchedules$' -v
//
// prints that run's story. SLUICE_SIM_SEEDS sets how many seeds are tried.
// Every third seed has replicas in buckets. In the others the volume is at last
// sealed and shared by readers, under more faults and later writers.
// TestSchedulesWithRestores also has the record go back in time, and be lost.
package sim

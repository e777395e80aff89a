#!/bin/bash
# The first process of hack/kernel's virtual machine. It runs each line of /tests/suites.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin HOME=/root
# With -no-reboot, a restart ends QEMU.
trap 'echo b >/proc/sysrq-trigger' EXIT

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t cgroup2 -o nsdelegate cgroup2 /sys/fs/cgroup
ln -s /proc/self/fd /dev/fd
modprobe --all virtio_pci virtio_blk virtio_rng fuse loop xfs
mount -t ext4 -o noinit_itable /dev/vda /tmp
ip link set lo up
echo "Linux $(uname -r), cgroup v2 with $(</sys/fs/cgroup/cgroup.controllers)"

passed=0 failed=0
while read -ra suite; do
  dir=${suite[0]} start=$SECONDS
  if [ -f "/tests/$dir/policy" ]; then
    # This is where the agent's container has it.
    mount --mkdir -t selinuxfs selinuxfs /host/sys/fs/selinux
    dd if="/tests/$dir/policy" of=/host/sys/fs/selinux/load bs=1M status=none
    echo 1 >/host/sys/fs/selinux/enforce
  fi
  if (cd "/tests/$dir" && ./test -test.v -test.timeout=1h "${suite[@]:1}") </dev/null >/tmp/log 2>&1 &&
    grep -q '^--- PASS' /tmp/log && ! grep -q -- '--- SKIP' /tmp/log; then
    echo "ok   $dir: $(grep -c '^--- PASS' /tmp/log) tests in $((SECONDS - start)) s"
    grep -E ': [0-9]+ kills|grew while mounted' /tmp/log || true
    passed=$((passed + 1))
  else
    cat /tmp/log
    dmesg | tail -n 40
    echo "FAIL $dir: a test failed or was skipped, or none ran"
    failed=$((failed + 1))
  fi
done </tests/suites

if dmesg | grep -A 40 -E 'BUG:|Oops|WARNING: CPU'; then
  echo "FAIL: the kernel reported a fault of its own"
elif ((failed == 0)); then
  echo "all $passed packages passed"
fi
# This waits until the console has sent everything.
stty sane

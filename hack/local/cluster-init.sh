#!/bin/bash
# The first process of `hack/kernel cluster`. It lays a disk over the machine's own
# files, which it cannot change, and runs /tests/command there.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin HOME=/root

mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
modprobe --all virtio_pci virtio_blk virtio_rng virtiofs overlay fuse loop
mkdir /machine /disk /new
mount -t virtiofs -o ro machine /machine
mount -t ext4 -o noinit_itable /dev/vda /disk
mkdir -p /disk/{upper,work,lib/dpkg,lib/apt}
mount -t overlay -o lowerdir=/machine,upperdir=/disk/upper,workdir=/disk/work overlay /new
# The nodes' disks are in /var/lib. Neither replicas nor containerd can lie on an overlay.
mount --bind /disk/lib /new/var/lib
for dir in dpkg apt; do mount --bind "/machine/var/lib/$dir" "/new/var/lib/$dir"; done
mkdir -p /new/lib/modules
cp -a /lib/modules/. /new/lib/modules
cp /tests/command /new/command

mount --move /proc /new/proc
mount --move /dev /new/dev
mkdir -p /new/dev/{pts,shm}
mount -t devpts devpts /new/dev/pts
for dir in dev/shm run; do mount -t tmpfs tmpfs "/new/$dir"; done
mount -t sysfs sysfs /new/sys
mount -t cgroup2 -o nsdelegate cgroup2 /new/sys/fs/cgroup
ln -s /proc/self/fd /new/dev/fd
for stream in 0:in 1:out 2:err; do ln -s "/proc/self/fd/${stream%:*}" "/new/dev/std${stream#*:}"; done
sed 's/[^ ]\+/+&/g' /new/sys/fs/cgroup/cgroup.controllers >/new/sys/fs/cgroup/cgroup.subtree_control
ip link set lo up
echo "Linux $(uname -r), cgroup v2 with $(</new/sys/fs/cgroup/cgroup.controllers)"

cd /new
mount --move . /
# stty waits until the console has sent everything. With -no-reboot, a restart ends QEMU.
exec chroot . bash -c 'bash /command && echo "the cluster passed"; stty sane; echo b >/proc/sysrq-trigger'

#!/bin/sh
# Boots systemd on a throwaway copy of this machine's files, with no unit of the machine's own.
# It must be process 1 of new PID, mount, cgroup, IPC and UTS namespaces. The present folder becomes /srv.
set -eu
[ $$ = 1 ]

mkdir layers
mount -t tmpfs tmpfs layers
mkdir layers/upper layers/work layers/root
root=$PWD/layers/root
mount -t overlay -o lowerdir=/,upperdir=layers/upper,workdir=layers/work overlay "$root"
mount --bind . "$root/srv"
cd "$root"

for folder in dev run tmp etc/systemd/system lib/systemd/system lib/systemd/system-generators; do
    mount -t tmpfs -o mode=755 tmpfs $folder
done
for device in null zero full random urandom tty ptmx; do
    cp -a /dev/$device dev/
done
# The kernel's settings are the machine's, and must not change.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

for target in default sysinit; do
    printf '[Unit]\nDefaultDependencies=no\n' > etc/systemd/system/$target.target
done
# There is no journal.
mkdir etc/systemd/system/floodway.service.d
printf '[Service]\nStandardError=append:/srv/output\n' > etc/systemd/system/floodway.service.d/log.conf
# Images for containers forbid packages to restart services.
rm -f usr/sbin/policy-rc.d

mkdir machine
pivot_root . machine
umount --lazy /machine
container=test exec /lib/systemd/systemd --log-target=null

#!/bin/busybox sh
# The systemd machine's first process. It unpacks Debian on a tmpfs, and becomes Debian's systemd.
set -e
export PATH=/bin
for module in /modules/*; do /bin/insmod "$module"; done
busybox mkdir /debian
busybox mount -t tmpfs -o mode=755 root /debian
busybox tar -xf /debian.tar -C /debian
busybox cp /payload/* /debian/root
exec busybox switch_root /debian /lib/systemd/systemd

#!/bin/busybox sh
# The virtual machine's first process. Its arguments choose the tests.
export PATH=/bin CI=1
busybox mkdir -p /proc /sys /dev /tmp /run
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t devtmpfs dev /dev
for module in /modules/*; do /bin/insmod "$module"; done
# These names stay with the NICs, whatever a test calls them.
/bin/ip link property add dev eth0 altname near
/bin/ip link property add dev eth1 altname far
busybox uname -sr
tests --test-threads 1 --include-ignored --color never "$@" && echo "vm-test: passed"
busybox poweroff -f

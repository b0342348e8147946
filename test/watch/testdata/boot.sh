#!/bin/sh
# boot.sh FOLDER DEB: becomes systemd, over a small root on a tmpfs at FOLDER. It must be
# PID 1 of new pid, mount, net, cgroup, uts and ipc namespaces, with private mounts.
set -eu
PATH=/usr/sbin:/usr/bin:/sbin:/bin
[ $$ = 1 ]
mount -t tmpfs -o mode=755 tmpfs "$1"
cd "$1"
mkdir root upper work
mount --bind root root
cd root
mkdir -p usr etc/systemd/system dev proc sys run tmp var/tmp var/lib/dpkg var/lib/prometheus/node-exporter old

# The machine's programs, writable without touching them, but none of its units.
mount -t overlay -o "lowerdir=/usr,upperdir=$1/upper,workdir=$1/work" overlay usr
rm -rf usr/lib/systemd/system usr/lib/systemd/system-generators usr/lib/systemd/*.conf.d usr/local/lib/systemd
for dir in bin sbin lib lib64; do
	if [ -e "usr/$dir" ]; then ln -s "usr/$dir" $dir; fi
done
cp -a /etc/alternatives /etc/ld.so.cache /etc/os-release /etc/protocols etc/ 2>/dev/null || true
cp "$2" package.deb
echo root:x:0:0::/:/bin/sh > etc/passwd
echo root:x:0: > etc/group
echo 0123456789abcdef0123456789abcdef > etc/machine-id
touch var/lib/dpkg/status

for target in sysinit basic; do echo '[Unit]' > etc/systemd/system/$target.target; done
printf '[Unit]\nWants=systemd-journald.service\nAfter=systemd-journald.service\n' > etc/systemd/system/multi-user.target
printf '[Unit]\nRequires=systemd-journald.socket\n[Service]\nType=notify\nExecStart=/usr/lib/systemd/systemd-journald\n' > etc/systemd/system/systemd-journald.service
printf '[Socket]\nListenDatagram=/run/systemd/journal/socket\nListenStream=/run/systemd/journal/stdout\nPassCredentials=yes\n' > etc/systemd/system/systemd-journald.socket
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' > etc/systemd/journald.conf

# With no console, no kernel log and read-only kernel settings, systemd can change
# nothing that the machine shares.
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do cp -a /dev/$device dev/; done
mkdir dev/pts dev/shm dev/mqueue
mount -t devpts -o newinstance devpts dev/pts
ln -s pts/ptmx dev/ptmx
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
pivot_root . old
umount -l /old
exec setpriv --bounding-set -sys_boot,-sys_module,-sys_time,-syslog,-audit_control \
	env -i container=test /usr/lib/systemd/systemd --system --unit=multi-user.target --log-target=journal

#!/bin/bash
# Takes the package through its life under systemd. The first command that fails ends the run.
exec >/dev/ttyS0 2>&1
export SYSTEMD_COLORS=0
set -eEu -o pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; journalctl --no-pager -n 60 -u ndn-xdp' ERR
cd /root

step() { echo "[$SECONDS s] $*"; }
not() { ! "$@"; }
within() {
    local end=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < end)) || { echo "timed out: ${*:2}"; return 1; }
        sleep 0.5
    done
}
prints() { [[ $("${@:2}" 2>/dev/null) == *$1* ]]; }
unit() { systemctl show --value --property "$1" ndn-xdp; }
unit_has() { [ "$(unit "$1")" = "$2" ]; }
has_logged() { prints "$1" journalctl -u ndn-xdp; }
is_serving() { ndn-xdp status &>/dev/null; }
is_stored() { prints /hello ndn-xdp cs list; }
program() { ip link show lan | grep -o 'prog/xdp id [0-9]*'; }
is_gone() { not prints xdp ip link show lan && [ ! -e /sys/fs/bpf/ndn-xdp/default ]; }
metrics() { printf 'GET /metrics HTTP/1.0\r\n\r\n' | socat -t 10 - TCP:127.0.0.1:9363,shut-none; }
has_capacity() { prints $'\n'"ndn_xdp_store_capacity_entries $1"$'\n' metrics; }

# An Interest for /hello, and its Data with a SHA-256 digest for a signature.
basenc --base16 -d >interest <<<050F0707080568656C6C6F0A0401020304
basenc --base16 -d >data <<<06340707080568656C6C6F1502686916031B0100172002C5AA382A08678E124A97B2B36AB01DA7449230B5A00DA71FD5E7931E3562B1
is_answered() {
    ip netns exec consumer socat -t 2 - UDP:192.0.2.1:6363,sourceport=7000 <interest 2>/dev/null | cmp -s - data
}
# The forwarder answers one Interest and exits, so every later answer is ours.
fill() {
    timeout 60 socat -t 10 UDP-RECVFROM:6363 'OPEN:data,rdonly!!/dev/null' &
    within 30 prints :6363 ss -uln
    is_answered
    wait $!
    within 30 is_stored
}
# The face outlives the run, so no Interest goes up to renew it.
write_policy() {
    printf '[store]\ncapacity = %s\n[faces]\nkeep_alive = "1h"\nudp_allowance_period = "1h"\n' "$1" >/etc/ndn-xdp/policy.toml
}

step "$(uname -sr), $(systemctl --version | sed -n 1p)"
ip netns add consumer
ip link add lan type veth peer name eth0 netns consumer
ip address add 192.0.2.1/24 dev lan
ip link set lan up
ip -n consumer address add 192.0.2.2/24 dev eth0
ip -n consumer link set eth0 up

step "installing starts nothing"
dpkg -i ndn-xdp.deb >/dev/null
unit_has ActiveState inactive

step "it refuses to start with empty OPTIONS"
not systemctl start ndn-xdp
within 30 has_logged "name the interfaces in /etc/default/ndn-xdp"
is_gone
systemctl stop ndn-xdp

step "it refuses to start with a bad policy"
echo 'OPTIONS="--iface lan --metrics 127.0.0.1:9363"' >/etc/default/ndn-xdp
echo '[admision]' >/etc/ndn-xdp/policy.toml
not systemctl start ndn-xdp
within 30 has_logged "admision: unknown key"
is_gone
systemctl stop ndn-xdp
# The refusals must not count towards the unit's limit on starts.
systemctl reset-failed

step "it starts, stores Data, answers and serves metrics"
write_policy 1000
systemctl enable --now ndn-xdp
within 120 is_serving
pid=$(unit MainPID)
not is_answered
fill
is_answered
has_capacity 1000

step "a reload loads a new policy"
write_policy 500
systemctl reload ndn-xdp
has_capacity 500
is_answered

step "a reload that raises the capacity loads new programs, and keeps the store"
old_program=$(program)
write_policy 5000
systemctl reload ndn-xdp
has_capacity 5000
[ "$(program)" != "$old_program" ]
is_answered

step "a reload of a bad policy fails, and the old one stands"
echo '[stor]' >/etc/ndn-xdp/policy.toml
not systemctl reload ndn-xdp
within 30 has_logged "stor: unknown key"
unit_has MainPID "$pid"
has_capacity 5000
is_answered
write_policy 5000

step "an upgrade starts a new agent, which adopts the store"
dpkg -i ndn-xdp.deb >/dev/null
within 120 is_serving
not unit_has MainPID "$pid"
unit_has NRestarts 0
is_stored
is_answered

step "after a crash the kernel answers, and systemd starts an agent that adopts the store"
# Under emulation, the unit's own delay is too short to ask while no agent runs.
mkdir /run/systemd/system/ndn-xdp.service.d
printf '[Service]\nRestartSec=15\n' >/run/systemd/system/ndn-xdp.service.d/delay.conf
systemctl daemon-reload
kill -KILL "$(unit MainPID)"
within 30 unit_has SubState auto-restart
is_answered
unit_has MainPID 0
within 120 is_serving
unit_has NRestarts 1
is_stored
is_answered

step "an upgrade over a bad policy installs, and the kernel answers until the policy is mended"
echo '[stor]' >/etc/ndn-xdp/policy.toml
dpkg -i ndn-xdp.deb >/dev/null
not is_serving
is_answered
write_policy 5000
within 120 is_serving
is_stored

step "a stop leaves nothing attached or pinned"
systemctl stop ndn-xdp
unit_has Result success
is_gone
not is_answered

step "removing the package detaches what a crashed agent left, and disables the unit"
systemctl start ndn-xdp
within 120 is_serving
kill -KILL "$(unit MainPID)"
within 30 unit_has SubState auto-restart
# With no agent to signal, a stop cannot detach.
systemctl stop ndn-xdp
not is_gone
dpkg --remove ndn-xdp >/dev/null
is_gone
unit_has ActiveState inactive
unit_has LoadState not-found
[ ! -L /etc/systemd/system/multi-user.target.wants/ndn-xdp.service ]
dpkg --purge ndn-xdp >/dev/null
[ ! -e /etc/ndn-xdp ]
[ ! -e /etc/default/ndn-xdp ]

step "done"
echo "vm-test: passed"

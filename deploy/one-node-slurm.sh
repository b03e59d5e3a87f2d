#!/bin/bash
# A real SLURM of one node on the loopback address, for tests. It leaves any system SLURM alone.
#
#   apt-get install slurmctld slurmd slurm-client munge
#   deploy/one-node-slurm.sh start FOLDER [CONTROLLER_PORT NODE_PORT]
#   export SLURM_CONF=FOLDER/slurm.conf
#   deploy/one-node-slurm.sh stop FOLDER
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() { echo "$0: $*" >&2; exit 1; }

[[ $# -ge 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: start|stop FOLDER [CONTROLLER_PORT NODE_PORT]"
folder=$(realpath -m -- "$2")
[[ $folder =~ ^[[:alnum:]_./-]+$ ]] || fail "slurm.conf cannot hold the path $folder"
export SLURM_CONF=$folder/slurm.conf

wait_until() {
    for _ in {1..150}; do
        "$@" && return
        sleep 0.1
    done
    return 1
}

node_is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }
# A stale pid file may name a stranger, so a daemon is ours only if its arguments name our folder.
is_ours() { grep -qsF -- "$folder/" "/proc/$1/cmdline"; }
has_ended() { ! is_ours "$1"; }
pid_of() { cat "$folder/$1.pid" 2>/dev/null || echo none; }

start() {
    local host address
    host=$(hostname -s)
    address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }')
    # Under NoInAddrAny the daemons listen on the address of the host's name.
    [[ $address == 127.* ]] || fail "$host is $address, not a loopback address"
    has_ended "$(pid_of slurmctld)" || fail "a SLURM is already running in $folder"
    mkdir -p "$folder"/{state,spool}
    (umask 077 && head -c 1024 /dev/urandom >"$folder/munge.key")
    cat >"$SLURM_CONF" <<CONF
ClusterName=bpiree
SlurmctldHost=$host($address)
SlurmctldPort=$1
SlurmdPort=$2
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=5
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$host NodeAddr=$address CPUs=8 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
    trap stop EXIT
    # --force: munged otherwise refuses a folder that other users cannot enter.
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" --seed-file="$folder/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    slurmd -c -N "$host" -f "$SLURM_CONF"
    wait_until node_is_idle || fail "the node did not come up; see the logs in $folder"
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

stop() {
    local daemon pid
    if is_ours "$(pid_of slurmctld)"; then
        scancel --partition=main || true
        wait_until queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        pid=$(pid_of $daemon)
        if is_ours "$pid"; then
            kill "$pid"
            wait_until has_ended "$pid" || kill -KILL "$pid"
        fi
    done
}

"$1" "${3:-16817}" "${4:-16818}"

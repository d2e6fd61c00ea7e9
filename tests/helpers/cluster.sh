#!/bin/bash
# Run a command inside a one-node Slurm cluster of its own, then stop the cluster:
#
#     tests/helpers/cluster.sh hcica fmriprep out group --formula age --plugin SLURM
#
# Needs root and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. Each cluster has its own
# network namespace, so several can run at once and none is reachable from outside.
# SLURM_TEST_CPUS and SLURM_TEST_MB set the node's size. Exit status 77 means that it could not start.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

if [[ ${1-} != --inside ]]; then
    (($#)) || { echo "usage: $0 COMMAND [ARGUMENT...]" >&2; exit 2; }
    unshare --net true || exit 77
    exec unshare --net bash "$0" --inside "$@"
fi
shift

folder=$(mktemp -d /tmp/slurm.XXXXXX) # Not TMPDIR: a socket's path must be short.
host=$(uname -n | cut -d. -f1)
daemons=()
command=
up=

stop() {
    set +e
    trap '' INT TERM
    [[ $command ]] && kill "$command" 2>/dev/null && wait "$command"
    if [[ $up ]]; then
        scancel --quiet --user=root
        for _ in {1..50}; do
            [[ $(squeue --noheader) ]] || break
            sleep 0.2
        done
    fi
    # Nothing of their state is kept, so they need no orderly end.
    ((${#daemons[@]})) && { kill -KILL "${daemons[@]}"; wait "${daemons[@]}"; } 2>/dev/null
    rm -rf "$folder"
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

start() {
    setpriv --pdeathsig KILL setsid "$@" </dev/null >>"$folder/daemons.log" 2>&1 &
    daemons+=($!)
}

await() {
    for _ in {1..300}; do
        "$@" 2>/dev/null && return
        sleep 0.1
    done
    echo "Slurm did not start:" >&2
    tail -n 20 "$folder/daemons.log" >&2
    exit 77
}

node_is_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, Slurm cannot resolve even that address.
chmod 755 "$folder"
mkdir "$folder/state" "$folder/spool"
export SLURM_CONF=$folder/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.sock
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
ReturnToService=2
KillWait=2
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=${SLURM_TEST_CPUS:-2} RealMemory=${SLURM_TEST_MB:-4000}
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=short Nodes=ALL MaxTime=1 State=UP
EOF

mungekey --create --keyfile="$folder/munge.key"
start munged --foreground --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
    --pid-file="$folder/munged.pid" --seed-file="$folder/munge.seed"
await test -S "$folder/munge.sock"
start slurmctld -D
await scontrol ping >/dev/null
start slurmd -D
await node_is_idle
up=yes

# In the background, so that a signal is acted on at once.
"$@" <&0 &
command=$!
status=0
wait "$command" || status=$?
command=
exit "$status"

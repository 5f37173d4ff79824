#!/bin/bash
# Run a command beside a one-node Slurm whose files are all in the current folder.
# Start it as root in new network, process and host-name namespaces: the daemons then reach
# nothing outside, and end with the command. Status 77 means that Slurm did not come up.
here=$PWD/cluster
mkdir -p "$here/state" "$here/spool"
# Name lookup ignores IPv4 unless there is an address other than 127.0.0.1.
ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname node || exit 77
export SLURM_CONF=$here/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=node(127.0.0.2)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$here/munge
StateSaveLocation=$here/state
SlurmdSpoolDir=$here/spool
SlurmctldPidFile=$here/slurmctld.pid
SlurmdPidFile=$here/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=5
NodeName=node NodeAddr=127.0.0.2 CPUs=4
PartitionName=all Nodes=node Default=YES State=UP
END
(umask 077 && head -c 128 /dev/urandom >"$here/key")
munged --force --key-file="$here/key" --socket="$here/munge" --pid-file="$here/munged.pid" \
    --log-file="$here/munged.log" --seed-file="$here/seed" || exit 77
slurmctld -D >"$here/slurmctld.log" 2>&1 &
slurmd -D -N node >"$here/slurmd.log" 2>&1 &
while ((SECONDS < 20)); do
    if [ "$(sinfo --noheader --format=%T)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.5
done
tail "$here"/*.log >&2
exit 77

#!/usr/bin/env bash
# Start a one-node Slurm in namespaces of its own, and run deploy/slurm/ on it.
# It needs root, and Debian's slurm-wlm, munge and iproute2. Usage: tests/slurm.sh VENV/bin
set -euo pipefail
if [ "${2:-}" != inside ]; then
  if ! command -v slurmctld >/dev/null || ! command -v ip >/dev/null; then
    echo "Install Slurm first: apt-get install slurm-wlm munge iproute2" >&2
    exit 2
  fi
  # Everything that is started below ends with this process namespace.
  exec unshare --net --uts --mount --pid --fork --mount-proc --kill-child "$0" "$(realpath "$1")" inside
fi

deploy=$(realpath "$(dirname "$0")/../deploy/slurm")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
cd "$scratch"
export PATH="$1:$PATH" SLURM_CONF="$scratch/slurm.conf"

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Slurm's name look-up wants an address other than 127.0.0.1
mkdir state spool
cat >slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$scratch/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
AccountingStorageType=accounting_storage/none
MpiDefault=none
MinJobAge=3600
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile munge.key
munged --force --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" --pid-file "$scratch/munge.pid" \
  --log-file "$scratch/munge.log" --seed-file "$scratch/munge.seed"
slurmctld
slurmd -N localhost

await() {
  for _ in $(seq 300); do
    if "$@"; then return; fi
    sleep 1
  done
  tail -n 30 ./*.log ./*.out >&2
  return 1
}
node_is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
await node_is_idle

pzcatalog mock --galaxies 200000 --training-scale 0.02 --output .
pzcatalog build --training training.parquet --photometry photometry --output local --log quiet
cp "$deploy"/* .
small=(--workers 2 --jobqueue 'cores=2,memory=4GB,interface=lo,walltime=00:10:00')

SECONDS=0
code=0
timeout 60 pzcatalog build build.toml --output refused --jobqueue 'queue=nowhere,interface=lo' 2>refusal.txt || code=$?
cat refusal.txt
[ "$code" = 2 ]
grep -q 'invalid partition specified: nowhere' refusal.txt
echo "sbatch's refusal was shown after $SECONDS s."

# Tasks wait while the file `hold` exists, so the build lasts as long as we like and costs no CPU.
cat >waiting.py <<PYTHON
import os
import time
from pzcatalog.cluster import runner
def after_waiting(*arguments, perform=runner.Job.perform):
    while os.path.exists("$scratch/hold") and arguments[0].function.__module__.endswith("estimating"):
        time.sleep(0.2)
    return perform(*arguments)
runner.Job.perform = after_waiting
PYTHON
worker_jobs() { squeue --noheader --name pzcatalog --states "$1" --format %i; }
has_worker_job() { [ -n "$(worker_jobs "$1")" ]; }
has_no_worker_job() { ! has_worker_job "$1"; }

touch hold
scontrol update PartitionName=main State=DOWN
SECONDS=0
pzcatalog build build.toml --output outlasting --workers 2 --log plain 2>outlasting.out \
  --jobqueue "cores=2,memory=4GB,interface=lo,walltime=00:01:00,worker_extra_args=--preload $scratch/waiting.py" &
build=$!
await has_worker_job PENDING
sleep 2
scancel --name pzcatalog  # the first job dies in the queue
scontrol update PartitionName=main State=UP
await has_worker_job COMPLETED,TIMEOUT  # the second reaches its wall time
await has_worker_job RUNNING
killed=$(worker_jobs RUNNING)
await grep -qs 'Registered to' outlasting/.pzcatalog-work/logs/pzcatalog-"$killed".err
scancel --full --signal KILL "$killed"  # the third is killed at work, and a fourth must finish
rm hold
wait "$build" || { cat outlasting.out; exit 1; }
cat outlasting.out
if grep -q Traceback outlasting.out; then exit 1; fi
diff --recursive local/pofz outlasting/pofz
await has_no_worker_job PENDING,RUNNING
squeue --name pzcatalog --states all --format '%i %T cores=%C limit=%l ran=%M'
[ "$(worker_jobs all | wc -l)" -ge 4 ]
echo "A build of $SECONDS s outlasted its two-core jobs of 60 s, with the bytes of a local one."

sbatch --wait build.sbatch build.toml "${small[@]}" || { cat ./*.out; exit 1; }
cat pzcatalog-build-*.out
if grep -q Traceback pzcatalog-build-*.out; then exit 1; fi
pzcatalog verify catalog
diff --recursive local/pofz catalog/pofz
[ "$(worker_jobs all | wc -l)" -ge 5 ]
echo "A build through dask-jobqueue has the bytes of a local one."

tomography=(--bins 3 --bootstrap 0 --log quiet)
pzcatalog nz --training training.parquet --photometry photometry --output local-nz "${tomography[@]}"
jobs_before=$(worker_jobs all | wc -l)
pzcatalog nz build.toml --output batch-nz "${tomography[@]}" "${small[@]}"
[ "$(worker_jobs all | wc -l)" -gt "$jobs_before" ]
diff local-nz/means.ecsv batch-nz/means.ecsv
echo "N(z) through dask-jobqueue has the means of a local run."

sbatch recurring.sbatch build.toml --output site "${small[@]}"
await test -e site/current
diff --recursive local/pofz site/current/pofz
squeue --noheader --name pzcatalog-release --states PENDING --format '%j starts at %S' | grep pzcatalog-release
echo "The recurring job released a catalog, and queued its next run."

#!/usr/bin/env bash
# A daily release: sbatch recurring.sbatch build.toml [FLAGS]. Stop it with scancel --name pzcatalog-release.
#SBATCH --job-name=pzcatalog-release
#SBATCH --output=%x-%j.out
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --dependency=singleton
set -euo pipefail

# Slurm would apply this job's own limits to the worker jobs.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
# The next run is queued first, so that a failure of this one does not end the series.
sbatch --begin=now+1day "$0" "$@"
exec pzcatalog release --log json "$@"

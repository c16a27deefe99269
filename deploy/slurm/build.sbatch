#!/usr/bin/env bash
# One build: sbatch build.sbatch build.toml [FLAGS]. This job is the client and the scheduler; it submits the workers.
#SBATCH --job-name=pzcatalog-build
#SBATCH --output=%x-%j.out
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
set -euo pipefail

# Slurm would apply this job's own limits to the worker jobs.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec pzcatalog build "$@"

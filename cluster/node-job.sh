#!/bin/bash
# A whole campaign on one node, with a local cluster sized to the job. With lenssim on the PATH:
#   sbatch cluster/node-job.sh CAMPAIGN.toml [OPTIONS]
# Submit it again to resume.
#SBATCH --job-name=lenssim
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00

exec lenssim run --workers "$SLURM_CPUS_PER_TASK" "$@"

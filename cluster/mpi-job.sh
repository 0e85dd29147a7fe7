#!/bin/bash
# A whole campaign in one allocation. From the project's folder, with lenssim on the PATH:
#   sbatch cluster/mpi-job.sh CAMPAIGN.toml [OPTIONS]
# Submit it again to resume.
#SBATCH --job-name=lenssim
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00

export OMP_NUM_THREADS=1
exec mpirun lenssim run --cluster cluster/mpi.toml "$@"

#!/bin/bash
# sbatch docker/slurm.sh gpurecon.sif study/jobs.toml
# Make the .sif with: apptainer build gpurecon.sif docker-daemon://gpurecon:gpu
#
# The batch uses every GPU that Slurm grants. If the job is pre-empted and requeued, finished images are skipped, and a
# job with a `checkpoint` key goes on from where it was.
#SBATCH --job-name=gpurecon
#SBATCH --nodes=1
#SBATCH --gpus-per-node=2
#SBATCH --cpus-per-task=8
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
set -euo pipefail

jobs=$(realpath "$2")
exec apptainer run --nv --bind "$(dirname "$jobs")" "$1" batch "$jobs"

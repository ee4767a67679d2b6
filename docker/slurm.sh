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

if [ $# -ne 2 ] || [ ! -f "$2" ]; then
    echo "usage: sbatch slurm.sh IMAGE.sif JOBS.toml, where the jobs file must exist; got: $*" >&2
    exit 2
fi
jobs=$(realpath "$2")
binds=(--bind "$(dirname "$jobs")")

# Slurm's TMPDIR is the job's scratch disk, which takes what does not fit in memory. Apptainer does not bind it.
if [ -d "${TMPDIR:-}" ]; then
    binds+=(--bind "$TMPDIR")
else
    unset TMPDIR
fi
# The rest of the environment goes in, as it names the GPUs that were granted.
unset PYTHONPATH PYTHONHOME

exec apptainer run --nv "${binds[@]}" "$1" batch "$jobs"

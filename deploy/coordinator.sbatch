#!/bin/bash
# Run the coordinator itself as a SLURM job, which resumes from its checkpoint whenever it is requeued:
#
#   sbatch deploy/coordinator.sbatch solve A.zarr B.npy --penalty lp --p 0.5 --lam-ratio 0.05 \
#       --cluster deploy/slurm.yaml --out result
#
# The arguments go to `bpiree`, which must be on the PATH. Options given to sbatch override those below.
#SBATCH --job-name=bpiree
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --output=bpiree-%j.log
#SBATCH --open-mode=append

# A job keeps its number when it is requeued. Set CHECKPOINT to go on from another job's folder.
bpiree "$@" --checkpoint "${CHECKPOINT:-bpiree-$SLURM_JOB_ID.checkpoint}" &
coordinator=$!

# On SIGTERM the coordinator saves its state and cancels its workers' jobs.
trap 'out_of_time=yes; kill -TERM $coordinator' USR1
trap 'kill -TERM $coordinator 2>/dev/null' TERM

# A trap ends `wait` early, so wait until the process is really gone.
while wait $coordinator; status=$?; kill -0 $coordinator 2>/dev/null; do :; done

if [[ -n $out_of_time && $status -gt 128 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status

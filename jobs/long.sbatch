#!/usr/bin/env bash
#SBATCH --job-name=fraclap-long
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
# A run that checkpoints ahead of its time limit, and requeues itself until it is done.
#   sbatch --ntasks=64 jobs/long.sbatch CASE.toml DIR [more options of fraclap run]
set -u
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}
if scontrol show config | grep -Eq '^MpiDefault *= *(none|\(null\))'; then
  export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi
case_file=${1:?name a case file}
directory=${2:?name a run directory}
options=()
for option in "${@:3}"; do
  # A requeued job must not delete what it did before.
  [[ $option == --overwrite && ${SLURM_RESTART_COUNT:-0} -gt 0 ]] || options+=("$option")
done

# Signals can miss the ranks, so the time that is left is also their budget.
budget=()
left=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %L)
[[ $left == *:* ]] && budget=(--wall-time "$left")

srun "$fraclap" run "$case_file" -o "$directory" "${budget[@]}" "${options[@]}" &
step=$!
# In its first seconds a rank has no handler yet, and the signal would kill it.
trap 'sleep $((SECONDS < 10 ? 10 - SECONDS : 0)); kill -USR1 "$step" 2>/dev/null' USR1
trap 'cancelled=true' TERM
while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a trap interrupts wait
wait "$step"
code=$?

# 75 means stopped at a checkpoint. A failed or cancelled job is not requeued.
state=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T)
if [[ $code == 75 && $state == RUNNING && -z ${cancelled:-} ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"

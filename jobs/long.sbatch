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
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then # a thread for each, which srun must be told again
  export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK OMP_NUM_THREADS=${OMP_NUM_THREADS:-$SLURM_CPUS_PER_TASK}
fi
errors=$(mktemp)
trap 'rm -f "$errors"' EXIT
trap 'cancelled=true' TERM
trap 'warned=true' USR1

# Repeats a command for up to a quarter of an hour, while SLURM's controller does not answer it.
patiently() {
  local pause code
  for pause in 1 2 4 8 15 15 30 30 60 60 120 240 300 0; do
    "$@" 2> >(tee "$errors" >&2) && return
    code=$?
    sleep 0.2 # for tee
    [[ -z ${cancelled:-} ]] && grep -Eiq "$no_answer" "$errors" || break
    sleep "$pause"
  done
  return "$code"
}
no_answer='Socket timed out|Unable to (contact|confirm|create step)|Zero Bytes|slurm_load'

if grep -Eq '^MpiDefault *= *(none|\(null\))' <<<"$(patiently scontrol show config)"; then
  export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi

launch() {
  # Signals can miss the ranks, so the time that is left is also their budget.
  local left budget=()
  left=$(patiently squeue --noheader --jobs "$SLURM_JOB_ID" --format %L) ||
    echo "warning: the time left is not known, so only SLURM's signal stops this run" >&2
  [[ $left == *:* ]] && budget=(--wall-time "$left")
  srun "$fraclap" run "$case_file" -o "$directory" "${budget[@]}" "$@" &
  step=$! started=$SECONDS
  [[ -z ${warned:-} ]] || forward_warning
  while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a trap interrupts wait
  wait "$step"
}

# In its first seconds a rank has no handler yet, and the signal would kill it.
forward_warning() {
  warned=true
  [[ -n ${step:-} ]] || return 0
  sleep $((SECONDS < started + 10 ? started + 10 - SECONDS : 0))
  kill -USR1 "$step" 2>/dev/null
}

trap forward_warning USR1
case_file=${1:?name a case file}
directory=${2:?name a run directory}
patiently launch "${@:3}"
code=$?

# 75 means stopped at a checkpoint. A failed or cancelled job is not requeued.
if [[ $code == 75 && -z ${cancelled:-} ]]; then
  state=$(patiently squeue --noheader --jobs "$SLURM_JOB_ID" --format %T)
  if [[ ${state:-RUNNING} == RUNNING && -z ${cancelled:-} ]]; then
    patiently scontrol requeue "$SLURM_JOB_ID" ||
      echo "error: the requeue failed. The run is checkpointed; submit this job again." >&2
  fi
fi
exit "$code"

#!/usr/bin/env bash
#SBATCH --job-name=fraclap-sweep
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --open-mode=append
#SBATCH --array=0-3
# One run for each alpha, in DIR/alpha-VALUE. The array needs one index for each value.
#   sbatch jobs/sweep.sbatch CASE.toml DIR
#   sbatch --array=0-1 jobs/sweep.sbatch CASE.toml DIR 0.5 1.5
set -u
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}
if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then # a thread for each, which srun must be told again
  export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK OMP_NUM_THREADS=${OMP_NUM_THREADS:-$SLURM_CPUS_PER_TASK}
fi
errors=$(mktemp)
trap 'rm -f "$errors"' EXIT
trap 'cancelled=true' TERM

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

alphas=("${@:3}")
[[ ${#alphas[@]} -gt 0 ]] || alphas=(0.7 1.0 1.5 1.9)
if [[ $SLURM_ARRAY_TASK_COUNT -lt ${#alphas[@]} ]]; then
  echo "warning: the array covers $SLURM_ARRAY_TASK_COUNT of ${#alphas[@]} values of alpha" >&2
fi
alpha=${alphas[SLURM_ARRAY_TASK_ID]:?the array has more indices than there are values of alpha}

patiently srun "$fraclap" run "${1:?name a case file}" -o "${2:?name a directory}/alpha-$alpha" \
  --set "alpha=$alpha"

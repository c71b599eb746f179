#!/usr/bin/env bash
#SBATCH --job-name=fraclap-sweep
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --array=0-3
# One run for each alpha, in DIR/alpha-VALUE. The array needs one index for each value.
#   sbatch jobs/sweep.sbatch CASE.toml DIR
#   sbatch --array=0-1 jobs/sweep.sbatch CASE.toml DIR 0.5 1.5
set -u
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}
if scontrol show config | grep -Eq '^MpiDefault *= *(none|\(null\))'; then
  export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi
alphas=("${@:3}")
[[ ${#alphas[@]} -gt 0 ]] || alphas=(0.7 1.0 1.5 1.9)
if [[ $SLURM_ARRAY_TASK_COUNT -lt ${#alphas[@]} ]]; then
  echo "warning: the array covers $SLURM_ARRAY_TASK_COUNT of ${#alphas[@]} values of alpha" >&2
fi
alpha=${alphas[SLURM_ARRAY_TASK_ID]:?the array has more indices than there are values of alpha}

srun "$fraclap" run "${1:?name a case file}" -o "${2:?name a directory}/alpha-$alpha" --set "alpha=$alpha"

#!/usr/bin/env bash
#SBATCH --job-name=fraclap
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
# One run. Submitting it again resumes it.
#   sbatch --ntasks=64 jobs/run.sbatch CASE.toml DIR [more options of fraclap run]
set -u
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}
if scontrol show config | grep -Eq '^MpiDefault *= *(none|\(null\))'; then
  export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi

srun "$fraclap" run "${1:?name a case file}" -o "${2:?name a run directory}" "${@:3}"

#!/usr/bin/env bash
# Submits a weak scaling study, one job for each rank count. Run it on a login node.
# The case's n belongs to the fewest ranks, and the grid grows with them.
#   jobs/weak-scaling.sh CASE.toml DIR 32 64 128 [--sbatch=--partition=NAME]
# Afterwards: fraclap scaling report DIR
set -eu
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}

exec "$fraclap" scaling run "${1:?name a case file}" -o "${2:?name a directory}" --weak --slurm \
  --sbatch=--time=00:30:00 --ranks "${3:?give the rank counts}" "${@:4}"

#!/usr/bin/env bash
# Submits a strong scaling study, one job for each rank count. Run it on a login node.
# Every job solves the same case.
#   jobs/strong-scaling.sh CASE.toml DIR 32 64 128 [--sbatch=--partition=NAME]
# Afterwards: fraclap scaling report DIR
set -eu
fraclap=${FRACLAP:-$(command -v fraclap || echo .venv/bin/fraclap)}

exec "$fraclap" scaling run "${1:?name a case file}" -o "${2:?name a directory}" --slurm \
  --sbatch=--time=00:30:00 --ranks "${3:?give the rank counts}" "${@:4}"

# shellcheck shell=bash disable=SC2034
# What the scripts share: where things are, and Open MPI's leave to run as root, as in
# containers, and to start more ranks than there are cores.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
venv=${FRACLAP_VENV:-$root/.venv}
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

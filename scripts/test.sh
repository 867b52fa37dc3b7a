#!/usr/bin/env bash
# Runs the tests, after setting up whatever they need. With --quick first, it leaves out those that
# are marked slow. Other arguments go to pytest.
# DASK_OL2_DATA names the folder of public data; without it, the tests that need it are skipped.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment test test
cd "$root"
if [ "${1:-}" = --quick ]; then
    set -- -m "not slow" "${@:2}"
fi
# The tests start many processes, and each would compile the package again.
unset PYTHONDONTWRITEBYTECODE
exec python -m pytest --numprocesses 2 --dist loadfile "$@"

#!/usr/bin/env bash
# Runs the tests, after setting up whatever they need. Arguments go to pytest.
# DASK_OL2_DATA names the folder of public data; without it, the tests that need it are skipped.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment test test
cd "$root"
exec python -m pytest --numprocesses 2 --dist loadfile "$@"

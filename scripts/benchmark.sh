#!/usr/bin/env bash
# Runs benchmarks, after setting up the package and its peers. See --help.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment bench bench
PYTHONPATH="$root/scripts" exec python -m benchmarks "$@"

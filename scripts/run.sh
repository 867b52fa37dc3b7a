#!/usr/bin/env bash
# Runs dask-ol2 with these arguments, after setting up whatever it needs.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
use_environment run plot,s3
exec dask-ol2 "$@"

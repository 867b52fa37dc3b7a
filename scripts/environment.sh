# Sourced by the other scripts. `use_environment NAME [EXTRAS]` makes or updates the virtual
# environment .venv-NAME in the checkout, and puts it on PATH. PYTHON chooses the interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
        [ -z "${PYTHON:-}" ] || break
    done
    echo "dask-ol2 needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

use_environment() {
    local folder="$root/.venv-$1" wanted python compile=--compile
    wanted="$root ${2:-} ${PYTHON:-} $(cat "$root"/setup.* "$root"/dask_ol2/native/*.[ch] | cksum)"
    # The stamp is written last, so an interrupted install is done again.
    if [ "$(cat "$folder/stamp" 2>/dev/null)" != "$wanted" ]; then
        python=$(find_python)
        echo "Setting up $folder" >&2
        "$python" -m venv --clear "$folder"
        # Most of what the tests' packages hold is never imported, so it is not compiled ahead.
        [ "$1" != test ] || compile=--no-compile
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "$compile" \
            --editable "$root${2:+[$2]}" >&2
        "$folder/bin/python" -c 'import dask_ol2.native._routines' 2>/dev/null ||
            echo "The C routines were not built, so fits in memory will be slower." \
                "Install a C compiler and Python's headers, and remove $folder." >&2
        echo "$wanted" >"$folder/stamp"
    fi
    export PATH="$folder/bin:$PATH"
}

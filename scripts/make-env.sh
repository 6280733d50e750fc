#!/usr/bin/env bash
# Usage: make-env.sh FOLDER REQUIREMENT...
# Makes a virtual environment with Python 3.12 or newer, and installs the requirements in it.
set -euo pipefail
folder=$1
shift

suitable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3 python3.14 python
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python
    if command -v uv >/dev/null; then uv python find '>=3.12' 2>/dev/null || true; fi
}

if ! suitable "$folder/bin/python"; then
    python=${PYTHON:-}
    if [ -z "$python" ]; then
        while read -r candidate; do
            if suitable "$candidate"; then python=$candidate && break; fi
        done < <(candidates)
    fi
    if [ -z "$python" ] || ! suitable "$python"; then
        echo "bayes_langevin needs Python 3.12 or newer, with its venv module, and found none." >&2
        echo "Install one (pyenv install 3.12, uv python install 3.12, or from python.org)," >&2
        echo "or name it: make PYTHON=/path/to/python3.12" >&2
        exit 1
    fi
    "$python" -m venv "$folder"
fi
"$folder/bin/python" -m pip install --quiet "$@"

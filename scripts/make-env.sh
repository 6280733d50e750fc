#!/usr/bin/env bash
# Usage: make-env.sh FOLDER REQUIREMENT...
# Makes a virtual environment with Python 3.12 or newer, and installs the requirements in it.
# PYTHON may name the interpreter, or MINOR its version, such as 13 for Python 3.13.
set -euo pipefail
folder=$1
shift
least=${MINOR:-12}
most=${MINOR:-99}

suitable() {
    "$1" -c "import ensurepip, sys; sys.exit(not (3, $least) <= sys.version_info[:2] <= (3, $most))" \
        2>/dev/null
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3 python3.14 python
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python
    if command -v uv >/dev/null; then uv python find ">=3.$least,<=3.$most.99" 2>/dev/null || true; fi
}

if ! suitable "$folder/bin/python"; then
    python=${PYTHON:-}
    if [ -z "$python" ]; then
        while read -r candidate; do
            if suitable "$candidate"; then python=$candidate && break; fi
        done < <(candidates)
    fi
    if [ -z "$python" ] || ! suitable "$python"; then
        wanted=${MINOR:+3.$MINOR}
        echo "This needs Python ${wanted:-3.12 or newer}, with its venv module, and found none." >&2
        echo "Install one (pyenv install 3.$least, uv python install 3.$least, or from python.org)," >&2
        echo "or name it: make PYTHON=/path/to/python3.$least" >&2
        exit 1
    fi
    "$python" -m venv "$folder"
fi
"$folder/bin/python" -m pip install --quiet "$@"

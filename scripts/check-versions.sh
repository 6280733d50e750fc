#!/usr/bin/env bash
# Usage: check-versions.sh lowest|3.13
# Runs the first examples and the reader's tests in an environment of their own: with the lowest
# version that pyproject.toml declares of each dependency, or with Python 3.13.
set -euo pipefail
folder=.venv-$1
pins=()
warnings=error
if [ "$1" = lowest ]; then
    while read -r pin; do pins+=("$pin"); done < <(
        sed -n '/^dependencies = \[/,/^]/s/^ *"\(.*\)>=\(.*\)",$/\1==\2/p' pyproject.toml
    )
    # Old libraries call what their own newest dependencies deprecate.
    warnings=ignore::DeprecationWarning
else
    export MINOR=${1#3.}
fi
bash scripts/make-env.sh "$folder" -e ".[test]" ${pins[@]+"${pins[@]}"}
"$folder/bin/pytest" -W "$warnings" tests/readers tests/test_docs.py -k "readers or readme or getting-started"

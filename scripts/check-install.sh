#!/usr/bin/env bash
# Usage: check-install.sh PYTHON
# Installs the package outside the checkout, from a wheel and from a git URL, and runs the command.
set -euo pipefail
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$1" -m build --outdir "$scratch/dist" . >/dev/null
"$1" -m venv "$scratch/env"
cd "$scratch"

try_it() {
    env/bin/python -c 'import importlib.util as u; assert u.find_spec("models") is None'
    env/bin/bayes-langevin models | grep double-well
    env/bin/bayes-langevin simulate --model ou --param gamma=1 --param Q=1 --dt 0.1 --n 2000 \
        --seed 1 --out "$1.csv"
    env/bin/bayes-langevin fit "$1.csv" --model ou --likelihood exact --out "$@" >/dev/null
    test -s "$1/report.html"
    echo "The install from $1 works."
}

env/bin/pip install --quiet dist/*.whl
try_it wheel --seed 1
env/bin/pip uninstall --quiet --yes bayes-langevin
env/bin/pip install --quiet "git+file://$checkout"
try_it git --no-posterior

#!/usr/bin/env bash
# Builds binder/environment.yml afresh, runs postBuild in a copy of the project, then every tutorial.
set -euo pipefail
cd "$(dirname "$0")/.."
command -v micromamba >/dev/null || { echo "This needs micromamba on the PATH." >&2; exit 1; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

micromamba create --quiet --yes --no-rc --prefix "$work/env" --file binder/environment.yml
mkdir "$work/home"
git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$work/home"
cd "$work/home"
unset MPLBACKEND R_HOME PYTHONPATH PYTHONDONTWRITEBYTECODE
export PATH=$work/env/bin:$PATH OPENBLAS_NUM_THREADS=1 PIP_QUIET=1 PIP_ROOT_USER_ACTION=ignore
binder/postBuild
python -c 'import indirect_nb; indirect_nb.r.require()'
printf '%s\0' examples/*.ipynb | xargs -0 -n 2 -P 2 python scripts/run_notebooks.py

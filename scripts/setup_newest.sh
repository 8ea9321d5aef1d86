#!/usr/bin/env bash
# Usage: setup_newest.sh PREFIX [further pip requirements]
# Makes the environment of tests/newest.yml. Delete PREFIX to take newer versions again.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=$PWD/$1
shift

command -v micromamba >/dev/null || { echo "This needs micromamba on the PATH." >&2; exit 1; }
solved="$(cksum <tests/newest.yml) $PWD"
if [ "$(cat "$prefix/.solved" 2>/dev/null)" != "$solved" ]; then
    rm -rf "$prefix"
    micromamba create --quiet --yes --no-rc --prefix "$prefix" --file tests/newest.yml
    echo "$solved" >"$prefix/.solved"
fi
PATH=$prefix/bin:$PATH PYTHON=python PIP_ROOT_USER_ACTION=ignore scripts/setup.sh "$prefix" newest "$@"

#!/usr/bin/env bash
# Usage: setup.sh VENV PROFILE [further pip requirements]
# Profiles: demo and lab go on without R if they must; test needs it; no-r leaves rpy2 out;
# newest finds R and rpy2 already in VENV.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1 profile=$2
shift 2

apt_install() {
    command -v apt-get >/dev/null || return 1
    local missing=() as_root=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" != 0 ]; then
        as_root=(sudo)
        # The demo needs no R, so it asks for no password.
        [ -t 0 ] && [ "$profile" != demo ] || as_root+=(-n)
        "${as_root[@]}" true 2>/dev/null || return 1
    fi
    echo "Installing with apt: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

has_r_packages() {
    command -v Rscript >/dev/null &&
        Rscript -e 'quit(status = !all(commandArgs(TRUE) %in% .packages(TRUE)))' "$@"
}

r_packages=(survival MASS)
extras=
case $profile in
    lab) r_packages+=(sandwich psych) extras='[lab]' ;;
    test) r_packages+=(sandwich lme4 geepack clubSandwich gmm psych qgraph glasso survey rms ordinal glmmTMB mice)
        r_packages+=(broom lmtest emmeans reticulate haven bit64 brglm2 BDgraph) extras='[test]' ;;
    no-r | newest) r_packages=() extras='[test]' ;;
esac

if [ "$profile" != no-r ] && ! has_r_packages "${r_packages[@]}"; then
    # shellcheck disable=SC2046
    apt_install $(printf 'r-cran-%s ' "${r_packages[@]}" | tr '[:upper:]' '[:lower:]') ||
        echo "Going on without R. To fit in R too, install it with the packages: ${r_packages[*]}."
fi
if [ "$profile" = test ]; then
    has_r_packages "${r_packages[@]}" || { echo "The tests need R with: ${r_packages[*]}." >&2; exit 1; }
    command -v chromium >/dev/null || apt_install chromium fonts-dejavu-core ||
        { echo "The tests need chromium on the PATH." >&2; exit 1; }
    { command -v soffice && command -v pdftotext; } >/dev/null ||
        apt_install libreoffice-writer-nogui poppler-utils ||
        { echo "The tests need LibreOffice's soffice, and pdftotext, on the PATH." >&2; exit 1; }
fi

if [ "$extras" = '[test]' ]; then
    command -v pdflatex >/dev/null || apt_install texlive-latex-base ||
        { echo "The tests need pdflatex on the PATH." >&2; exit 1; }
fi

python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    { echo "indirect-nb needs Python 3.11 or later. Choose one with PYTHON=... make." >&2; exit 1; }
if [ ! -x "$venv/bin/pip" ]; then
    "$python" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv python3-dev ||
        { echo "Install Python's venv module (Debian or Ubuntu: python3-venv), then run this again." >&2; exit 1; }
    "$python" -m venv "$venv"
fi

wanted="$(cksum <pyproject.toml) $PWD $*"
if [ "$(cat "$venv/.installed-$profile" 2>/dev/null)" != "$wanted" ]; then
    "$venv/bin/pip" install --quiet --editable ".$extras" "$@"
    # A peer that would bring all of Jupyter, though it needs only what the tests already have.
    [ "$extras" != '[test]' ] || "$venv/bin/pip" install --quiet --no-deps PySensemakr
    echo "$wanted" >"$venv/.installed-$profile"
fi

r_works() { "$venv/bin/python" -c 'import sys, indirect_nb; sys.exit(not indirect_nb.r.available())'; }
if [ "$profile" != no-r ] && command -v R >/dev/null && ! r_works; then
    # rpy2 compiles against R's libraries.
    apt_install r-base-dev || true
    rpy2=$("$venv/bin/python" -c 'from indirect_nb.r.installation import *; print(rpy2_requirement(r_version()))')
    "$venv/bin/pip" uninstall --quiet --yes rpy2 rpy2-rinterface rpy2-robjects 2>/dev/null
    "$venv/bin/pip" install --quiet "$rpy2" >"$venv/rpy2.log" 2>&1 ||
        echo "Going on without R: $rpy2 needs a C compiler and R's headers (r-base-dev). See $venv/rpy2.log."
fi
if [ "$profile" = test ] || [ "$profile" = newest ]; then
    "$venv/bin/python" -c 'import indirect_nb; indirect_nb.r.require()'
fi

#!/usr/bin/env bash
# Installs whatever fdloc lacks, and prints the Python to use. All else goes to standard error.
# Usage: setup.sh [EXTRA...]     (extras of pyproject.toml, such as test and lint)
# A Python that imports Firedrake and slepc4py is used as it is: $PYTHON, or else python3.
# Without one, PETSc and SLEPc come from conda-forge, or else from source. $FDLOC_STACK picks one.
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1

venv=${XDG_DATA_HOME:-$HOME/.local/share}/fdloc/venv
works() { "$1" -c 'import firedrake, slepc4py' >/dev/null 2>&1; }

install_firedrake() {
  local stack=${FDLOC_STACK:-auto} status=0
  if [ "$stack" = auto ] && [ -f "$venv/pyvenv.cfg" ]; then
    stack=source # an interrupted source build goes on
  fi
  case $stack in
    conda) scripts/install-from-conda.sh "$venv" ;;
    source) scripts/install-from-source.sh "$venv" ;;
    auto)
      scripts/install-from-conda.sh "$venv" || status=$?
      works "$python" && return
      # The status 73 says that the folder is not ours to replace.
      [ "$status" != 73 ] && command -v apt-get >/dev/null || return
      echo "conda-forge's stack could not be set up: see $venv.conda.log. Building from source."
      mv "$venv.log" "$venv.conda.log"
      rm -rf "$venv" "$venv.unfinished"
      scripts/install-from-source.sh "$venv"
      ;;
    *)
      echo "FDLOC_STACK must be conda, source or auto, got $stack."
      return 1
      ;;
  esac
}

python=${PYTHON:-python3}
if ! works "$python"; then
  if [ -n "${PYTHON:-}" ]; then
    echo "PYTHON=$PYTHON cannot import firedrake and slepc4py. Unset it to have them built." >&2
    exit 1
  fi
  python=$venv/bin/python
  works "$python" || install_firedrake >&2
fi

# Only missing packages are installed, and those that Firedrake was built against stay as they are.
missing=$("$python" - "$@" <<'PY'
import re, sys, tomllib
from importlib import metadata
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
wanted = project["dependencies"]
for extra in ["formats", "fft", *sys.argv[1:]]:
    wanted += project["optional-dependencies"].get(extra, [])
for requirement in wanted:
    name = re.match(r"[\w.-]+", requirement).group()
    if not list(metadata.distributions(name=name)):
        print(requirement)
PY
)
if [ -n "$missing" ]; then
  pins=$(mktemp)
  trap 'rm -f "$pins"' EXIT
  "$python" -m pip list --format=freeze --exclude-editable | grep -iE '^(numpy|scipy|mpi4py|h5py)==' >"$pins"
  # shellcheck disable=SC2086  # one word for each package
  "$python" -m pip install --quiet --prefer-binary --constraint "$pins" $missing >&2
fi
"$python" -c 'import sys; print(sys.executable)'

#!/usr/bin/env bash
# Installs whatever fdloc lacks, and prints the Python to use. All else goes to standard error.
# Usage: setup.sh [EXTRA...]     (extras of pyproject.toml, such as test and lint)
# A Python that imports Firedrake and slepc4py is used as it is: $PYTHON, or else python3.
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1

venv=${XDG_DATA_HOME:-$HOME/.local/share}/fdloc/venv
works() { "$1" -c 'import firedrake, slepc4py' >/dev/null 2>&1; }

python=${PYTHON:-python3}
if ! works "$python"; then
  if [ -n "${PYTHON:-}" ]; then
    echo "PYTHON=$PYTHON cannot import firedrake and slepc4py. Unset it to have them built." >&2
    exit 1
  fi
  python=$venv/bin/python
  works "$python" || scripts/install-firedrake.sh "$venv" >&2
fi

# Only missing packages are installed, and those that Firedrake was built against stay as they are.
missing=$("$python" - "$@" <<'PY'
import sys, tomllib
from importlib import metadata
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
names = project["dependencies"] + [n for e in sys.argv[1:] for n in project["optional-dependencies"][e]]
print(*(name for name in names if not any(True for _ in metadata.distributions(name=name))))
PY
)
if [ -n "$missing" ]; then
  pins=$(mktemp)
  trap 'rm -f "$pins"' EXIT
  "$python" -m pip list --format=freeze --exclude-editable | grep -iE '^(numpy|scipy|mpi4py|h5py)==' >"$pins"
  # shellcheck disable=SC2086  # one word for each package
  "$python" -m pip install --quiet --constraint "$pins" $missing >&2
fi
"$python" -c 'import sys; print(sys.executable)'

#!/usr/bin/env bash
# Builds Firedrake, PETSc and SLEPc into a virtual environment on Debian or Ubuntu,
# from distribution packages and source releases alone. Needs Python 3.11 or newer.
# Tested on Debian 12, where it takes about 20 minutes on two cores.
# Usage: install-firedrake.sh [VENV]     (default: ~/.local/share/fdloc/venv)
# Finished steps are skipped, so an interrupted run can simply be repeated.
set -euo pipefail

FIREDRAKE=2026.10.0
PETSC=3.26.0 # the version that this Firedrake release pins
venv=${1:-${XDG_DATA_HOME:-$HOME/.local/share}/fdloc/venv}
cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc) # nproc obeys these variables

log=$venv.log

step() { printf '== [%4d s] %s\n' "$SECONDS" "$*" | tee -a "$log" >&3; }
failed() { { tail -n 30 "$log" && echo "The installation failed. All its output is in $log."; } >&4; }
has() { "$venv/bin/python" -c "import importlib.metadata as m; m.version('$1')" 2>/dev/null; }
build() { "$venv/bin/python" -m pip install --no-build-isolation --no-cache-dir "$@"; }

if ! command -v apt-get >/dev/null; then
  echo "This script needs Debian or Ubuntu. Elsewhere, install Firedrake with SLEPc as" >&2
  echo "https://www.firedrakeproject.org/install.html describes, and activate its environment." >&2
  exit 1
fi

mkdir -p "$(dirname "$log")"
echo "Building on $cores cores. The compilers' output goes to $log."
exec 3>&1 4>&2 >"$log" 2>&1
trap '[ $? = 0 ] || failed' EXIT

step "system packages"
system=(build-essential gfortran pkg-config cmake ninja-build patchelf libopenmpi-dev openmpi-bin
  libhdf5-openmpi-dev libopenblas-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev
  libsuitesparse-dev python3-dev python3-venv)
if ! dpkg -s "${system[@]}" >/dev/null 2>&1; then
  sudo=$([ "$(id -u)" = 0 ] || echo sudo)
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${system[@]}"
fi

step "virtual environment and build tools"
if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
  echo "Firedrake $FIREDRAKE needs Python 3.11 or newer, but python3 is $(python3 -V)." >&2
  exit 1
fi
[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
export PATH="$venv/bin:$PATH"
unset PETSC_DIR PETSC_ARCH SLEPC_DIR
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
python -m pip install -q --upgrade pip
python -m pip install -q 'setuptools>=77.0.3' wheel Cython numpy mpi4py pkgconfig pybind11 \
  scikit-build-core rtree firedrake-rtree

step "PETSc"
hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
has petsc || PETSC_CONFIGURE_OPTIONS="COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2
  --with-fortran-bindings=0 --with-x=0 --with-cuda=0 --with-make-np=$cores
  --with-blaslapack-lib=-lopenblas --with-hdf5-dir=$hdf5
  --with-scalapack-lib=-lscalapack-openmpi
  --with-mumps-include=/usr/include --with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]
  --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lscotch,-lptscotcherr]
  --with-suitesparse-include=/usr/include/suitesparse
  --with-suitesparse-lib=[-lspqr,-lumfpack,-lamd,-lcholmod,-lklu,-lsuitesparseconfig]" \
  build "petsc==$PETSC"

step "petsc4py"
has petsc4py || CFLAGS="-O1 -g0" build "petsc4py==$PETSC"

step "SLEPc and slepc4py"
has slepc || build "slepc==$PETSC"
has slepc4py || CFLAGS="-O1 -g0" build "slepc4py==$PETSC"

step "h5py against the MPI build of HDF5"
has h5py || CC=mpicc HDF5_MPI=ON HDF5_DIR=$hdf5 CFLAGS="-O1 -g0" build --no-binary h5py h5py

step "Firedrake"
has libsupermesh || build libsupermesh
has petsctools || build petsctools
has firedrake || CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" build --no-deps "firedrake==$FIREDRAKE"
python -m pip install -q "firedrake[check]==$FIREDRAKE"

step "done: source $venv/bin/activate"

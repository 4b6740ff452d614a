# fdloc on the Firedrake release that it supports. From the repository's root:
#
#   docker build -f docker/Dockerfile -t fdloc .
#   docker run --rm -v "$PWD:/out" fdloc                     # the 2D demo
#   docker run --rm fdloc make -C /opt/fdloc test
#   docker run --rm -v "$PWD:/out" fdloc mpiexec -n 2 fdloc solve --level 9 --plot
FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

ENV OMP_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PIP_BREAK_SYSTEM_PACKAGES=1 \
    PIP_NO_CACHE_DIR=1

WORKDIR /opt/fdloc
COPY . .

# Naming the Python makes the set-up use the image's Firedrake, or fail, and never build another.
RUN PYTHON=python3 scripts/setup.sh test && PYTHON=python3 make install

WORKDIR /out
CMD ["python3", "/opt/fdloc/demos/random_2d.py"]

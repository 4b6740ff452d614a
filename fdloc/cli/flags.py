"""The groups of flags that commands share. Like the grammar, this imports nothing heavy."""

import argparse
from argparse import ArgumentParser, ArgumentTypeError
from typing import Any, TypeAlias

Group: TypeAlias = "argparse._ArgumentGroup"  # noqa: SLF001 (it has no public name)

BOUNDARY_KINDS = ("dirichlet", "neumann", "periodic")

_FAMILIES = (
    "uniform",
    "checkerboard",
    "tensorized",
    "speckle",
    "periodic",
    "quasiperiodic",
    "bumps",
)
_INTERPOLATIONS = ("linear", "cubic", "fourier")
_PLANES = ("xy", "xz", "yz")


def add_problem(parser: ArgumentParser, files: bool = True) -> None:
    """Add the flags that describe a problem. Without `files`, V must be drawn from a family."""
    potential = parser.add_argument_group("the potential")
    if files:
        _add_potential_file(potential)
    potential.add_argument(
        "--interpolation",
        choices=_INTERPOLATIONS,
        help="the files hold samples of a function, and not cell values: with both ends, on any "
        "grid (linear, cubic), or of one period (fourier)",
    )
    _add_family(potential)
    if files:
        potential.add_argument(
            "--range",
            type=float,
            nargs=2,
            metavar=("LOW", "HIGH"),
            help="stretch the values to this range",
        )
    potential.add_argument("--scale", type=float, metavar="FACTOR", help="multiply the values")
    _add_domain(parser.add_argument_group("the domain"))
    _add_coefficients(parser.add_argument_group("the equation -div(a grad u) + Vu = lambda rho u"))


def _add_potential_file(group: Group) -> None:
    add = group.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="cell values or samples: .npy, .mat, HDF5, netCDF, a table, .xlsx, cube, LOCPOT, "
        "XSF, VTK, .fld, an ESRI grid or a grey picture",
    )
    add("--key", help="the array, sheet or column, if FILE holds several")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, '.' or ',', if a table leaves it ambiguous",
    )
    add(
        "--layout",
        help="if a table leaves it ambiguous: values, slices, coordinates, axes, row-labels, "
        "column-labels, size or size-fortran",
    )


def _add_family(group: Group) -> None:
    add = group.add_argument
    add("--potential", choices=_FAMILIES, help="a built-in family (default: uniform)")
    add("--dim", type=int, help="1, 2 or 3 (default: 2)")
    add(
        "--level",
        type=int,
        help="2**LEVEL cells along each axis (default: 10, 7 or 5, by dimension)",
    )
    add("--seed", type=int, help="the draw, or an ensemble's first one (default: 0)")
    add("--alpha", type=float, help="the lowest value (default: 1)")
    add("--beta", type=float, help="the highest value (default: 5 over a cell's side squared)")
    add(
        "--correlation-length",
        type=float,
        nargs="+",
        metavar="S",
        help="of a speckle, for all axes or for each (default: one cell)",
    )
    add(
        "--cells",
        type=int,
        nargs="+",
        metavar="N",
        help="a speckle's cells, for all axes or for each, in place of --level",
    )
    add(
        "--lazy",
        action="store_true",
        default=None,
        help="draw the potential, or read its .npy or HDF5 file, in parts and never hold it whole",
    )
    add(
        "--smooth",
        action="store_true",
        default=None,
        help="take a speckle's intensity itself, and not its staircase on the cells",
    )
    add("--mean", type=float, help="scale a speckle to this mean, in place of --alpha and --beta")
    add(
        "--period",
        type=float,
        help="for periodic, a whole number of cells (default: 2); for quasiperiodic, the distance "
        "between crests in the units of --lengths (default: 8 cells)",
    )


def _add_domain(group: Group) -> None:
    add = group.add_argument
    add("--lengths", type=float, nargs="+", metavar="L", help="the box's sides (default: 1)")
    add("--origin", type=float, nargs="+", metavar="X", help="its lowest corner (default: 0)")
    add(
        "--refinements",
        type=int,
        default=2,
        metavar="R",
        help="halve each cell R times (default: 2)",
    )
    add("--degree", type=int, default=1, metavar="P", help="of the elements, up to 12 (default: 1)")
    add(
        "--boundary",
        type=_boundary,
        default="dirichlet",
        metavar="KIND",
        help="dirichlet (the default), neumann or periodic, or one of them for each axis. "
        "neumann:dirichlet gives the lower and the upper end of an axis",
    )


def _add_coefficients(group: Group) -> None:
    meanings = {
        "diffusion": "a, which is hbar^2/2m for a particle of mass m, in your units of energy "
        "times length squared: 0.0380998 eV nm^2 for a free electron",
        "weight": "rho, such as a permittivity or a mass density",
    }
    for name, meaning in meanings.items():
        group.add_argument(
            f"--{name}",
            metavar="NUMBER|FILE",
            help=f"{meaning}. A number, or a file (default: 1)",
        )
        for option in ("key", "decimal", "layout"):
            group.add_argument(
                f"--{name}-{option}", metavar=option.upper(), help=f"as --{option}, for that file"
            )
        group.add_argument(
            f"--{name}-interpolation",
            choices=(*_INTERPOLATIONS, "none"),
            help="in place of --interpolation, for that file; none means cell values",
        )
    group.add_argument(
        "--anisotropy", type=float, nargs="+", metavar="C", help="a factor on a along each axis"
    )


def add_solver(parser: ArgumentParser) -> Group:
    """Add the solver's group, with the one flag that all solvers take."""
    group = parser.add_argument_group("the solver")
    group.add_argument(
        "--backend",
        choices=("auto", "firedrake"),
        default="auto",
        help="auto (the default): stencil kernels, applied only near the states; firedrake: "
        "assemble every operator from its UFL form, which is slower and gives the same answers",
    )
    return group


def add_count(group: Group) -> None:
    """Add --count."""
    group.add_argument("--count", type=int, metavar="N", help="how many states (default: 5)")


def add_tolerance(group: Group) -> None:
    """Add --tol and --continuum."""
    add = group.add_argument
    add("--tol", type=float, default=1e-8, help="the relative error allowed (default: 1e-8)")
    add(
        "--continuum",
        action="store_true",
        help="let --tol refer to the differential equation, and choose the degree and the mesh",
    )


def add_eigenstates(group: Group) -> None:
    """Add the flags that say which eigenstates are wanted, and how surely."""
    add = group.add_argument
    add_count(group)
    add("--below", type=float, metavar="E", help="all states under this energy")
    add("--near", type=float, metavar="E", help="the states nearest to this energy")
    add_tolerance(group)
    add("--certify", action="store_true", help="prove that no state was missed")


def add_packet(parser: ArgumentParser, required: bool) -> None:
    """Add the flags for a wave packet and its times."""
    group = parser.add_argument_group("a wave packet: a file, or a normalized Gaussian")
    add = group.add_argument
    add("--initial", metavar="FILE", help="a saved result, or a real or complex .npy array")
    add("--width", type=float, metavar="S", help="the density's deviation (default: 2 cells)")
    add("--centre", type=float, nargs="+", metavar="X", help="(default: the middle)")
    add("--momentum", type=float, nargs="+", metavar="K", help="the wave vector (default: 0)")
    either = group.add_mutually_exclusive_group(required=required).add_argument
    either("--times", type=float, nargs="+", metavar="T", help="when to take the state")
    either("--until", type=float, metavar="T", help="or the last of some evenly spaced times")
    add("--frames", type=int, metavar="N", help="their number after t = 0 (default: 10)")


def add_drive(parser: ArgumentParser) -> None:
    """Add the flags for a potential that changes with time, and for losses."""
    add = parser.add_argument_group("a packet's drive and losses").add_argument
    add("--ramp", type=float, metavar="T", help="raise the potential linearly from 0 in this time")
    add(
        "--shake",
        type=float,
        nargs=2,
        metavar=("FORCE", "OMEGA"),
        help="push along x with FORCE*sin(OMEGA*t), as in the frame of a shaken potential",
    )
    add("--loss", metavar="NUMBER|FILE", help="W >= 0, with which the potential becomes V - iW")
    add("--absorb", type=float, metavar="WIDTH", help="add absorbing layers at the box's faces")
    add(
        "--absorb-strength",
        type=float,
        metavar="W",
        help="their loss at the faces (default: suited to --momentum and to WIDTH)",
    )


def add_density(parser: ArgumentParser, required: bool) -> None:
    """Add the flags for a spectral density."""
    group = parser.add_argument_group("a spectral density: of all states, or of one")
    either = group.add_mutually_exclusive_group(required=required).add_argument
    without_resolution = "" if required else "; without --resolution, all eigenstates in it"
    either("--energies", type=float, nargs="+", metavar="E", help="where to take the density")
    either(
        "--between",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="or at each half resolution in this range" + without_resolution,
    )
    add = group.add_argument
    add("--resolution", type=float, required=required, help="the deviation of the Gaussians")
    add("--state", metavar="FILE", help="a saved result, or a real or complex .npy array")
    add("--wave", type=float, nargs="+", metavar="K", help="or a normalized plane wave")


def add_outputs(
    parser: ArgumentParser, *, result: bool = False, vtk: bool = False, plot: bool = False
) -> Group:
    """Add --json, and a flag for each kind of file that a command can write."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    if result:
        add("-o", "--output", metavar="FILE.h5", help="save the result")
    if vtk:
        add("--vtk", metavar="FILE", help="write for ParaView: .vti, or a .pvd series")
    if plot:
        add(
            "--plot",
            nargs="?",
            const="fdloc.png",
            metavar="FILE.png",
            help="save a picture (default name: fdloc.png)",
        )
    return group


def add_figure(parser: ArgumentParser) -> None:
    """Add a flag for each option of a result's ``plot``."""
    add = parser.add_argument_group("the figure").add_argument
    add(
        "--states",
        type=int,
        nargs="+",
        metavar="K",
        help="which states, by the table's column k, or which times, by their rows from 1 on",
    )
    add(
        "--units",
        type=_unit,
        nargs="+",
        metavar="UNIT",
        help="of length, energy and time, in this order, such as 'nm eV'. A name with a factor, "
        "such as meV:1000, also multiplies the numbers",
    )
    add(
        "--size",
        type=float,
        nargs="+",
        metavar="INCHES",
        help="the width and the height, or the width alone",
    )
    add(
        "--plane",
        type=_plane,
        help="the cut in 3D: xy (the default), xz or yz through each peak, or one such as z=0.5",
    )


def is_boundary_of_axis(word: str) -> bool:
    """Whether a word is a kind of wall, or has one for each end, as in neumann:dirichlet."""
    return all(kind in BOUNDARY_KINDS for kind in word.split(":", 1))


def _boundary(text: str) -> str | tuple[str | tuple[str, ...], ...]:
    axes = text.split(",")
    if not all(map(is_boundary_of_axis, axes)):
        raise ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(BOUNDARY_KINDS)})"
        )
    if text in BOUNDARY_KINDS:
        return text
    return tuple(tuple(axis.split(":")) if ":" in axis else axis for axis in axes)


def _unit(text: str) -> tuple[str, float]:
    name, colon, factor = text.partition(":")
    try:
        if "=" not in name:
            return name, float(factor) if colon else 1.0
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a name such as nm, or one such as meV:1000, got {text!r}")


def _plane(text: str) -> Any:
    if text in _PLANES:
        return text
    axis, _, position = text.partition("=")
    try:
        if axis in ("x", "y", "z"):
            return axis, float(position)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected xy, xz, yz or a position such as z=0.5, got {text!r}")

"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

import os
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

from fdloc.cli import flags
from fdloc.runtime.version import __version__

_PETSC_OPTION = re.compile(r"-[a-zA-Z]\w+")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|-inf")


class UsageError(Exception):
    """The command line does not follow the grammar."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def _solve(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    solver = flags.add_solver(parser)
    flags.add_eigenstates(solver)
    add = solver.add_argument
    add("--between", type=float, nargs=2, metavar=("LOW", "HIGH"), help="all states in this range")
    add("--observables-only", action="store_true", help="drop each state once it is measured")
    add(
        "--method",
        choices=("auto", "block", "slepc"),
        default="auto",
        help="auto: fastest to --tol; block: the paper's Algorithm 1; slepc: a global reference",
    )
    add("--pre-steps", type=int, metavar="K", help="for block (default: 3)")
    add("--post-steps", type=int, metavar="K", help="for block (default: 5)")
    add("--hat-level", type=int, metavar="L", help="for block: the level of the hats' mesh")
    add("--keep-ratio", type=float, metavar="ETA", help="for block (default: 0.2)")
    flags.add_outputs(parser, result=True, vtk=True, plot=True)


def _count(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_solver(parser).add_argument(
        "--below",
        "--energies",
        type=float,
        nargs="+",
        required=True,
        metavar="E",
        help="the energies",
    )
    flags.add_outputs(parser)


def _ground_state(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    solver = flags.add_solver(parser)
    flags.add_tolerance(solver)
    add = solver.add_argument
    add("--delta", type=float, required=True, help="the strength of the repulsion")
    add(
        "--method",
        choices=("auto", "inverse"),
        default="auto",
        help="auto: fastest to --tol; inverse: the paper's iteration",
    )
    add("--steps", type=int, metavar="K", help="for inverse (default: 100)")
    flags.add_outputs(parser, result=True, vtk=True, plot=True)


def _evolve(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_packet(parser, required=True)
    flags.add_drive(parser)
    solver = flags.add_solver(parser)
    flags.add_tolerance(solver)
    add = solver.add_argument
    add("--delta", type=float, default=0, help="the interaction, of either sign (default: 0)")
    add("--observables-only", action="store_true", help="keep no state but the last")
    flags.add_outputs(parser, result=True, vtk=True, plot=True)


def _density(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_density(parser, required=True)
    solver = flags.add_solver(parser)
    flags.add_tolerance(solver)
    solver.add_argument(
        "--noise-seed", type=int, default=0, metavar="N", help="of the random vectors (default: 0)"
    )
    flags.add_outputs(parser, result=True, plot=True)


def _lyapunov(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    solver = flags.add_solver(parser)
    either = solver.add_mutually_exclusive_group(required=True).add_argument
    either("--energies", type=float, nargs="+", metavar="E", help="where to take the exponents")
    either("--between", type=float, nargs=2, metavar=("LOW", "HIGH"), help="or evenly in a range")
    add = solver.add_argument
    add("--points", type=int, metavar="N", help="the energies in that range (default: 20)")
    add("--axis", type=int, metavar="K", help="the direction, from 0 (default: the longest side)")
    flags.add_outputs(parser, result=True, plot=True)


def _landscape(parser: ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_count(flags.add_solver(parser))
    flags.add_outputs(parser, plot=True)


def _ensemble(parser: ArgumentParser) -> None:
    flags.add_problem(parser, files=False)
    solver = flags.add_solver(parser)
    flags.add_eigenstates(solver)
    add = solver.add_argument
    add("--draws", type=int, required=True, metavar="N", help="how many seeds, from --seed on")
    add("--delta", type=float, help="compute ground states with this repulsion, or evolve with it")
    flags.add_packet(parser, required=False)
    flags.add_drive(parser)
    flags.add_density(parser, required=False)
    outputs = flags.add_outputs(parser)
    outputs.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE.csv",
        help="the table, a row for each draw, or each state, time or energy",
    )
    either = outputs.add_mutually_exclusive_group().add_argument
    either("--plot", metavar="FILE.png", help="the summary figure (default: beside the table)")
    either("--no-plot", dest="plot", action="store_const", const=False, help="write no figure")


def _plot(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="RESULT", help="a file that --output wrote")
    flags.add_figure(parser)
    add = flags.add_outputs(parser).add_argument
    add(
        "-o",
        "--output",
        "--plot",
        dest="plot",
        metavar="FILE.png",
        help="the picture, which may also be a .pdf or .svg (default: beside RESULT)",
    )
    add("--vtk", metavar="FILE", help="also write for ParaView: .vti, .vtu or .pvd")


_COMMANDS = {
    "solve": (_solve, "compute eigenstates, by default the lowest"),
    "count": (_count, "count the eigenvalues below some energies, exactly"),
    "ground-state": (_ground_state, "compute a Gross-Pitaevskii ground state"),
    "evolve": (_evolve, "follow a wave packet in time"),
    "density": (_density, "compute the density of states, or a state's spectral density"),
    "lyapunov": (_lyapunov, "compute inverse localization lengths along a line, strip or bar"),
    "landscape": (_landscape, "estimate eigenvalues from the wells of the landscape function"),
    "ensemble": (_ensemble, "solve many draws, shared among MPI ranks; run it again to resume"),
    "plot": (_plot, "draw a saved result"),
}


def _parser() -> ArgumentParser:
    epilog = "Options with a single dash, such as -log_view, go to PETSc."
    description = "Localized eigenstates of random Schroedinger operators."
    parser = _Parser(prog="fdloc", description=description, epilog=epilog, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fdloc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        add_flags(command)
    return parser


def parse(words: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Split a command line into fdloc's own arguments, parsed, and the words for PETSc."""
    own: list[str] = []
    petsc: list[str] = []
    rest = list(words)
    while rest:
        word = rest.pop(0)
        if _NEGATIVE_NUMBER.fullmatch(word):
            own.append(f" {word}")  # argparse takes -1e3 for an option, unless it has a space
        elif flags.is_boundary_of_axis(word) and own[-2:-1] == ["--boundary"]:
            own[-1] += f",{word}"  # a list of any length would swallow FILE
        elif not _PETSC_OPTION.fullmatch(word):
            own.append(word)
        else:
            petsc.append(word)
            # While fdloc has no word yet, the next one is the command.
            if own and rest and _is_value_of(word, rest[0]):
                petsc.append(rest.pop(0))
    arguments = _parser().parse_args(own)
    for word in petsc:
        if word.startswith("-") and word[1:] in vars(arguments):
            raise UsageError(f"{word} would go to PETSc; did you mean -{word.replace('_', '-')}?")
    return arguments, petsc


def _is_value_of(option: str, word: str) -> bool:
    """Whether the word after a PETSc option is its value, and not an option or fdloc's FILE."""
    if word.startswith("-") and not _NEGATIVE_NUMBER.fullmatch(word):
        return False
    return option.endswith("_file") or not os.path.isfile(word)

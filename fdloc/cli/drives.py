"""The ramps, the shaking and the losses that the flags describe."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fdloc
from fdloc.cli.inputs import PROBLEM_OPTIONS, given, refuse
from fdloc.coefficients.potential import Potential, as_sum
from fdloc.geometry.box import Box
from fdloc.problem.pictures import lazy_means, overview
from fdloc.problem.problem import Problem
from fdloc.runtime import checks
from fdloc.runtime.parallel import together

DRIVE_OPTIONS = ("ramp", "shake", "loss", "absorb", "absorb_strength")

_LAYER_DECAY = 3  # a layer's loss falls as exp(−(3d/width)²) with the distance d from its face
_DAMPING = 7  # a wave of the usual length comes back from a layer with e⁻⁷ of its amplitude


class Driving(NamedTuple):
    """The arguments `clock` and `loss` where they are needed, and what they make of a potential."""

    options: dict[str, Any]
    applied_to: Callable[[Any], Any]


def driving_of(arguments: Namespace, problem: Problem) -> Driving:
    """The drive that the flags ask for, on the box of a problem."""
    box = problem.domain.tiling
    options = {}
    loss = _loss(arguments, problem)
    if loss is not None:
        options["loss"] = loss
    if arguments.ramp is None and arguments.shake is None:
        return Driving(options, lambda potential: potential)
    import ufl

    from fdloc.runtime.backend import fd

    clock = fd.Constant(0.0)
    options["clock"] = clock
    ramp = None if arguments.ramp is None else _positive("--ramp", arguments.ramp)
    force, frequency = checks.reals("--shake", arguments.shake or (0, 0)).tolist()
    middle = box.origin[0] + box.lengths[0] / 2
    if arguments.shake is not None and problem.domain.wraps[0]:
        raise ValueError("--shake tilts the potential along x, so that axis cannot be periodic")

    def applied_to(potential: Any) -> Any:
        if ramp is not None:
            potential = potential * (lambda _: ufl.min_value(clock / ramp, 1))
        if arguments.shake is not None:
            potential += lambda x: (
                -fd.Constant(force) * ufl.sin(frequency * clock) * (x[0] - middle)
            )
        return potential

    return Driving(options, applied_to)


def driven_problem(arguments: Namespace, problem: Problem, driving: Driving) -> Problem:
    """The problem of the flags with a drive in its potential."""
    if "clock" not in driving.options:
        return problem
    return Problem(
        driving.applied_to(problem.terms.potential.given),
        domain=problem.box,
        diffusion=problem.diffusion,
        weight=problem.weight,
        **given(arguments, *PROBLEM_OPTIONS),
    )


def _loss(arguments: Namespace, problem: Problem) -> Any:
    """The sum of --loss and the layers of --absorb, or None without either."""
    box = problem.domain.tiling
    loss = None
    if arguments.loss is not None:
        with together(problem.comm):
            loss = _number_or_file(arguments.loss, box, arguments.interpolation)
    if arguments.absorb is None:
        refuse(arguments, ("absorb_strength",), "needs --absorb")
        return loss
    width = _positive("--absorb", arguments.absorb)
    if 2 * width > min(box.lengths):
        raise ValueError(
            f"--absorb must be at most half of the box's shortest side, {min(box.lengths) / 2:g}, "
            f"got {width:g}"
        )
    if arguments.absorb_strength is None:
        strength = _usual_strength(arguments, problem, width)
    else:
        strength = _positive("--absorb-strength", arguments.absorb_strength)

    def layers(x: Any) -> Any:
        import ufl

        distances = [x[axis] - start for axis, start in enumerate(box.origin)]
        distances += [side - each for side, each in zip(box.lengths, distances, strict=True)]
        return strength * sum(ufl.exp(-((_LAYER_DECAY / width * d) ** 2)) for d in distances)

    return layers if loss is None else as_sum(loss) + layers


def _number_or_file(text: str, box: Box, interpolation: str | None) -> Any:
    """A coefficient on a box."""
    try:
        number = float(text)
    except ValueError:
        place = {"lengths": box.lengths, "origin": box.origin}
        # Only a linear interpolant of values that are not negative is sure to stay so.
        return fdloc.read_potential(text, interpolation=interpolation and "linear", **place)
    return Potential(
        np.full((1,) * box.dim, checks.real("--loss", number, 0)), box.lengths, box.origin
    )


def _usual_strength(arguments: Namespace, problem: Problem, width: float) -> float:
    """The height of a layer that absorbs the packet's wave, or else one of half its width."""
    wave_number = max(float(np.abs(arguments.momentum or 0).max()), 4 * math.pi / width)
    diffusion = problem.terms.diffusion.constant or float(
        overview(lazy_means(problem, problem.terms.diffusion)).mean()
    )
    speed = 2 * diffusion * max(problem.anisotropy) * wave_number
    # The integral of the layer's profile along the way in and out
    path = math.sqrt(math.pi) * width / _LAYER_DECAY
    return _DAMPING * speed / path


def _positive(flag: str, number: float) -> float:
    if checks.real(flag, number) <= 0:
        raise ValueError(f"{flag} must be positive, got {number:g}")
    return number

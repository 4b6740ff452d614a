"""Files of samples: their boxes, graded grids, and periods with and without their last end."""

import logging

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat
from scipy.special import mathieu_b
from test_readers_grids import FIRST, STEPS, V, avs, cube, esri, locpot, xsf

from fdloc import Box, Problem, eigenstates, read_potential
from fdloc.cli.arguments import parse
from fdloc.cli.commands import COMMANDS
from fdloc.coefficients.pointwise import values_on_grid
from fdloc.io.readers.periods import repeating_axes

X = np.array([-1.0, -0.5, 0.0, 0.25, 0.375, 0.5, 2.0])
Y = np.array([3.0, 3.5, 3.75, 4.0, 5.0])


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(data, name="V", **options):
    with open(name, "wb") as file:
        file.write(data.encode() if isinstance(data, str) else data)
    return read_potential(name, **options)


def read_columns(*columns, header="x V", fmt="%.18e", **options):
    np.savetxt("V.dat", np.column_stack(columns), fmt, header=header)
    return read_potential("V.dat", **options)


def at(potential, *axes):
    return values_on_grid(Problem(potential).terms.potential, axes)


def ends(potential):
    """The two ends of each axis of the box, in one list."""
    return [end for x in potential.box.nodes() for end in (x[0], x[-1])]


def cubic(x, y):
    return np.add.outer(x**3, y) * (y - 4) ** 2


def lowest(potential, count=1, **options):
    return eigenstates(Problem(potential, **options), count, tol=1e-7, continuum=True).eigenvalues


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_table_with_both_ends_is_the_box_between_them(interpolation):
    x = np.linspace(0, 1, 51)
    flat = read_columns(x, 0 * x, interpolation=interpolation)
    assert flat.box == Box(50)
    assert lowest(flat) == pytest.approx([np.pi**2], rel=1e-7)


@pytest.mark.parametrize(("interpolation", "accuracy"), [("cubic", 1e-5), ("fourier", 1e-7)])
def test_one_period_of_a_lattice_has_mathieus_levels(interpolation, accuracy):
    x = np.linspace(0, np.pi, 33)
    lattice = read_columns(x, 2 * np.cos(2 * x), interpolation=interpolation)
    assert ends(lattice) == pytest.approx([0, np.pi])
    assert lowest(lattice, 2, boundary="periodic")[1] == pytest.approx(
        mathieu_b(2, 1), rel=accuracy
    )


@pytest.mark.parametrize("header", ["x[nm] Ec[eV]", ""])
def test_a_graded_table_keeps_the_width_of_its_well(header):
    z = np.r_[0:9, np.arange(9, 21, 0.1), 21:31]
    edge = 0.3 * (abs(z - 15) > 5.01)
    with pytest.raises(ValueError, match=r"uneven.*--interpolation"):
        read_columns(z, edge, header=header)
    well = read_columns(z, edge, header=header, interpolation="linear")
    assert well.box == Box(300, 30)
    x = np.linspace(0, 30, 601)
    assert at(well, x) == pytest.approx(np.interp(x, z, edge), abs=1e-12)
    with pytest.raises(ValueError, match=r"V.dat.*evenly spaced.*take 'cubic' or 'linear'"):
        read_potential("V.dat", interpolation="fourier")


def test_a_profile_of_four_points():
    ramp = read("0 0\n1 5\n3 5\n10 0\n", interpolation="linear")
    assert at(ramp, np.array([0.5, 2, 6.5])) == pytest.approx([2.5, 5, 2.5])


def text_columns(values):
    x, y = np.meshgrid(X, Y, indexing="ij")
    np.savetxt("V", np.column_stack([x.ravel(), y.ravel(), values.ravel()])[::-1])


def text_axes(values):
    np.savetxt(
        "V", np.column_stack([X, values]), header=" ".join(map(str, ["x\\y", *Y])), comments=""
    )


def nextnano(values):
    with open("V", "wb") as file:
        file.write(avs(values, [X, Y], binary=True))


def rectilinear(values, place="POINT_DATA"):
    with open("V", "w") as file:
        file.write("# vtk DataFile Version 3.0\nwell\nASCII\nDATASET RECTILINEAR_GRID\n")
        file.write(f"DIMENSIONS {len(X)} {len(Y)} 1\n")
        for name, x in zip("XYZ", (X, Y, [0]), strict=True):
            file.write(f"{name}_COORDINATES {len(x)} double\n{' '.join(map(str, x))}\n")
        file.write(f"{place} {values.size}\nSCALARS V double 1\nLOOKUP_TABLE default\n")
        np.savetxt(file, values.T)


def netcdf(values):
    with netcdf_file("V", "w") as file:
        for name, x in (("x", X), ("y", Y[::-1])):
            file.createDimension(name, len(x))
            file.createVariable(name, "d", (name,))[:] = x
        file.createVariable("V", "d", ("y", "x"))[:] = values.T[::-1]


def hdf5_scales(values):
    with h5py.File("V", "w") as file:
        file["V"] = values
        for axis, x in enumerate((X, Y)):
            file[f"axis{axis}"] = x
            file[f"axis{axis}"].make_scale()
            file["V"].dims[axis].attach_scale(file[f"axis{axis}"])


def hdf5_group(values):
    with h5py.File("V", "w") as file:
        file.update({"run/V": values, "run/x": X, "run/y": Y, "x": X**2})
    return "run/V"


def npz(values):
    with open("V", "wb") as file:
        np.savez(file, x=X, y=Y, V=values)
    return "V"


def matlab_meshgrid(values):
    savemat("V", {"x": X, "y": Y, "V": values.T}, appendmat=False)


@pytest.mark.parametrize(
    "write",
    [
        text_columns,
        text_axes,
        nextnano,
        rectilinear,
        netcdf,
        hdf5_scales,
        hdf5_group,
        npz,
        matlab_meshgrid,
    ],
)
def test_graded_grids_in_each_format(write):
    key = write(cubic(X, Y))
    potential = read_potential("V", key=key, interpolation="cubic")
    assert ends(potential) == [-1, 2, 3, 5]
    x = np.linspace(-1, 2, 11)
    y = np.linspace(3, 5, 8)
    assert at(potential, x, y) == pytest.approx(cubic(x, y), abs=1e-11)
    moved = read_potential("V", key=key, interpolation="cubic", lengths=(3e-9, 1e-9), origin=0)
    assert at(moved, 1e-9 * (x + 1), 5e-10 * (y - 3)) == pytest.approx(cubic(x, y), abs=1e-11)


def test_values_on_cells_keep_the_box_of_their_cells():
    rectilinear(cubic((X[1:] + X[:-1]) / 2, (Y[1:] + Y[:-1]) / 2), "CELL_DATA")
    potential = read_potential("V", interpolation="cubic")
    assert ends(potential) == [-1, 2, 3, 5]
    assert at(potential, X, Y) == pytest.approx(cubic(X, Y), abs=1e-11)
    cells = read(esri())
    middles = [(x[1:] + x[:-1]) / 2 for x in cells.box.nodes()]
    for interpolation in ("linear", "fourier"):
        potential = read(esri(), interpolation=interpolation)
        assert ends(potential) == pytest.approx(ends(cells))
        assert at(potential, *middles) == pytest.approx(cells.values, abs=1e-11)


@pytest.mark.parametrize("interpolation", ["linear", "fourier"])
def test_a_crystals_box_is_its_cell(interpolation):
    closed = np.pad(V, (0, 1), "wrap")
    cell = STEPS * V.shape
    lattice = "CRYSTAL\nPRIMVEC\n" + "".join(f"{a} {b} {c}\n" for a, b, c in np.diag(cell))
    for text, first in ((locpot(), np.zeros(3)), (xsf([closed], lattice), FIRST)):
        potential = read(text, interpolation=interpolation)
        assert potential.box.lengths + potential.box.origin == pytest.approx([*cell, *first])
        assert at(potential, *potential.box.nodes()) == pytest.approx(closed, abs=1e-11)


def test_a_cube_file_has_both_ends_or_one_period():
    assert read(cube(), interpolation="linear").box == Box((2, 3, 4), STEPS * (2, 3, 4), FIRST)
    assert read(cube(), interpolation="fourier").box == Box(V.shape, STEPS * V.shape, FIRST)


def test_a_file_without_coordinates_takes_the_given_box():
    np.save("V.npy", np.linspace(1, 3, 5) ** 3)
    potential = read_potential("V.npy", interpolation="cubic", lengths=2, origin=1)
    assert at(potential, np.array([1.1, 2.9])) == pytest.approx([1.1**3, 2.9**3])


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("fmt", ["%.18e", "%.6e"])
@pytest.mark.parametrize(
    "steps", [np.arange(25), np.arange(24), np.arange(24) + 0.5], ids=["both", "first", "middles"]
)
@pytest.mark.parametrize(
    "wave", [np.cos, np.sin, lambda t: np.cos(t + 1) + np.sin(7 * t)], ids=["even", "odd", "any"]
)
def test_fourier_finds_the_period_with_and_without_its_end(wave, steps, fmt, unit):
    phases = 2 * np.pi * steps / 24
    potential = read_columns(
        unit * phases, (3 + wave(phases)) / unit, fmt=fmt, interpolation="fourier"
    )
    assert potential.box.cells == (24,)
    assert potential.box.lengths[0] / unit == pytest.approx(2 * np.pi, rel=1e-6)
    between = np.linspace(1, 6, 9)
    assert unit * at(potential, unit * between) == pytest.approx(3 + wave(between), abs=5e-5)


def test_a_random_period_is_never_misread():
    """In a few of these draws, the first and the last value of one period are close by chance."""
    random = np.random.default_rng(0)
    refused = 0
    for draw in range(3000):
        spectrum = random.normal(size=(random.integers(2, 17), 2)) @ [1, 1j]
        values = np.fft.irfft(spectrum, 32)
        repeats = draw % 4 == 0
        if repeats:
            values = np.append(values, values[0])
        try:
            found = repeating_axes(values, [np.arange(len(values))], None, ())
        except ValueError:
            refused += 1
        else:
            assert found == ([0] if repeats else [])
    assert refused < 10


def test_a_period_with_flat_ends_needs_its_length(caplog):
    x = np.linspace(-8, 8, 65)
    well = -np.exp(-(x**2))
    with pytest.raises(ValueError, match=r"ambiguous; give lengths \(--lengths\) 16 if .* 16.25"):
        read_columns(x, well, interpolation="fourier")
    assert read_potential("V.dat", interpolation="fourier", lengths=16).box == Box(64, 16, -8)
    assert read_potential("V.dat", interpolation="fourier", lengths=16.25).box == Box(65, 16.25, -8)
    np.save("V.npy", well)
    assert read_potential("V.npy", interpolation="fourier").box == Box(65)
    assert "leave it out" in caplog.text


def test_a_constant_axis_follows_the_other():
    x = np.linspace(0, 1, 9)
    np.savez("V.npz", x=x, y=2 * x, V=np.outer(np.sin(2 * np.pi * x), np.ones(9)))
    assert read_potential("V.npz", key="V", interpolation="fourier").box == Box((8, 8), (1, 2))


def test_the_log_points_to_interpolation_where_a_file_has_coordinates(caplog):
    x = np.linspace(0, 1, 11)
    with caplog.at_level(logging.INFO, "fdloc"):
        assert read_columns(x, x**2).box == Box(11, 1.1, -0.05)
        read_columns(x**2, header="")
        read_columns(x, x**2, interpolation="cubic")
    assert ["--interpolation" in message for message in caplog.messages] == [True, False, False]
    assert "11 samples with cubic interpolation on [0, 1]" in caplog.text


def test_refusals():
    with pytest.raises(ValueError, match="interpolation must be one of"):
        read("1 2 3", interpolation="spline")
    with pytest.raises(ValueError, match=r"cannot read V.*finite"):
        read("1 2 inf 3 4", interpolation="linear")
    with pytest.raises(ValueError, match="along x repeat or turn back at 1"):
        read(avs(np.arange(4.0), [np.array([0.0, 1, 1, 2])]), interpolation="linear")


def command(line):
    arguments, _ = parse(line.split())
    return COMMANDS[arguments.command](arguments)[0]


def test_the_command_interpolates_all_its_files():
    """With a = x² on [1, e], the levels are 1/4 + (nπ)², and V = ρ = 2 halves them and adds 1."""
    x = np.geomspace(1, np.e, 9)
    np.savetxt("a.dat", np.column_stack([x, x**2]))
    np.savetxt("two.dat", np.column_stack([x, 2 + 0 * x]))
    np.savetxt("cells.dat", [2.0])
    exact = 0.25 + np.pi**2
    solve = "solve --count 1 --refinements 0 --degree 6 --diffusion a.dat"
    for flags, right in (
        ("--interpolation cubic", exact),
        ("--diffusion-interpolation cubic --lengths 3.43656365691809", exact / 4),
        ("two.dat --interpolation cubic --weight two.dat", exact / 2 + 1),
        ("--interpolation cubic --weight cells.dat --weight-interpolation none", exact / 2),
    ):
        assert command(f"{solve} {flags}")["eigenvalues"] == pytest.approx([right], rel=1e-7)


def test_the_command_refuses_samples_on_another_box():
    x = np.linspace(0, 1, 11)
    np.savetxt("V.dat", np.column_stack([x, 1 + x**2]), header="x V")
    with pytest.raises(ValueError, match=r"span \[0, 1\], but the potential lies on \[-0.05, 1.05"):
        command("solve V.dat --diffusion V.dat --diffusion-interpolation cubic")
    with pytest.raises(ValueError, match="--interpolation needs a FILE"):
        command("solve --potential speckle --interpolation cubic")
    with pytest.raises(ValueError, match="--weight-interpolation needs --weight FILE"):
        command("solve V.dat --weight-interpolation cubic")

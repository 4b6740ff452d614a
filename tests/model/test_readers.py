import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from fdloc import read_potential
from fdloc.model.readers.tables import read_table

TABLE = [[1.5, -2.25, 3000.0], [0.004, 5.0, 6.125]]
CUBE = np.arange(24.0).reshape(2, 3, 4)
PIXELS = np.array([[0, 300, 65535], [7, 40000, 1]], np.uint16)


def matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=np.atleast_2d(values).T).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
        file.create_dataset("note", data=np.ones((5, 1), np.uint16)).attrs["MATLAB_class"] = (
            np.bytes_("char")
        )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file[f"run/{name}"] = values


def through_file(save):
    def write(path, **variables):
        with open(path, "wb") as file:
            save(file, **variables)

    return write


CONTAINERS = {
    "V.NPZ": through_file(np.savez_compressed),
    "V.mat": lambda path, **variables: scipy.io.savemat(path, variables),
    "V73.MAT": matlab_73,
    "V.h5": hdf5,
}


@pytest.mark.parametrize("values", [CUBE, CUBE[0], CUBE[0, 0]], ids=["3D", "2D", "1D"])
@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_keep_the_axes(tmp_path, name, values):
    CONTAINERS[name](tmp_path / name, V=values, level=7)
    potential = read_potential(tmp_path / name, lengths=2)
    assert np.array_equal(potential.values, values) and potential.box.lengths[0] == 2


@pytest.mark.parametrize("name", CONTAINERS)
def test_several_arrays_need_a_key(tmp_path, name):
    CONTAINERS[name](tmp_path / name, first=CUBE, second=CUBE[1])
    for key in (None, "third"):
        with pytest.raises(ValueError, match=r"first' \(2, 3, 4\).*second"):
            read_potential(tmp_path / name, key=key)
    key = "/run/second" if name == "V.h5" else "second"
    assert np.array_equal(read_potential(tmp_path / name, key=key).values, CUBE[1])


@pytest.mark.parametrize(
    ("name", "write", "expected"),
    [
        ("a.npy", lambda p: np.save(p, np.asfortranarray(CUBE).astype(">f4")), CUBE),
        ("a.mat", lambda p: scipy.io.savemat(p, {"V": scipy.sparse.csc_matrix(CUBE[0])}), CUBE[0]),
        ("v4.mat", lambda p: scipy.io.savemat(p, {"V": CUBE[0]}, format="4"), CUBE[0]),
        ("a.PNG", lambda p: Image.fromarray(PIXELS).save(p), PIXELS),
        ("rgb.png", lambda p: Image.fromarray(np.uint8(CUBE[0])).convert("RGB").save(p), CUBE[0]),
        ("palette.png", lambda p: Image.fromarray(np.uint8(CUBE[1])).quantize().save(p), CUBE[1]),
        ("a.tif", lambda p: tifffile.imwrite(p, PIXELS), PIXELS),
        ("lzw.tiff", lambda p: Image.fromarray(PIXELS).save(p, compression="tiff_lzw"), PIXELS),
        (
            "white.tif",
            lambda p: tifffile.imwrite(p, PIXELS, photometric="miniswhite"),
            65535 - PIXELS,
        ),
        ("stack.tif", lambda p: tifffile.imwrite(p, CUBE, photometric="minisblack"), CUBE),
    ],
)
def test_other_formats(tmp_path, name, write, expected):
    write(tmp_path / name)
    assert np.array_equal(read_potential(tmp_path / name).values, expected)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2.25 3000\n0.004 5 6.125",
        "Potential in µK, run 7 of 12\r\n\r\n1.5,-2.25,3000\r\n\r\n0.004, 5, 6.125\r\n,,\r\n",
        "sep=;\n1,5;-2,25;3.000,0;\n0,004;5;6,125;\n",
        "# 2 3\n% note\n1,5\t-2,25\t3000\r0,004\t5\t6,125 # last\r",
        "  1,5   -2,25  3000\n  0,004  5     6,125\n",
        " 0.15D+01 -0.225d1 3.0E3\n 4.0D-03 +5. 6.125\n! end",
        '"1,5","-2,25","3000"\n"0,004","5","6,125"',
        '1.5,-2.25,"3,000.00"\n0.004,5,6.125',
        "a|b|c\n|1.5|-2.25|3000|\n|0.004|5|6.125|",
        ",0,1,2\n0,1.5,-2.25,3000.0\n1,0.004,5.0,6.125\n",
        "1.5\t\t-2.25\t3000\n0.004\t5\t6.125",
    ],
)
def test_tables_as_people_save_them(text, encoding):
    assert read_table(text.encode(encoding)).tolist() == TABLE


@given(
    arrays(
        float,
        st.tuples(st.integers(2, 4), st.integers(2, 4)),
        elements=st.floats(-1e30, 1e30, allow_subnormal=False),
    ),
    st.sampled_from([(" ", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ",")]),
)
def test_tables_round_trip(values, marks):
    text = io.StringIO()
    np.savetxt(text, values, delimiter="@")
    data = text.getvalue().replace(".", marks[1]).replace("@", marks[0]).encode()
    assert np.array_equal(read_table(data), values)


def test_one_row_or_column_is_1d_and_the_decimal_mark_can_be_set():
    assert read_table(b"V\n1\n2\n3").tolist() == read_table(b"1,2,3").tolist() == [1, 2, 3]
    assert read_table(b"1,5\n2,5", ",").tolist() == [1.5, 2.5]
    assert read_table(b"1,5\n2,5", ".").tolist() == [[1, 5], [2, 5]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 3\n4 5\n6 7 8", "ragged: line 2"),
        ("1,5\n2,5", "line 1.*ambiguous"),
        ("1,250\t2\n3\t4,000", "line 1.*ambiguous"),
        ("0,1,2\n0.5,0.5,0.5", "line 1.*ambiguous"),
        ("1 2\n3 4+2i", "line 2, column 2.*complex"),
        ("(1+2j) (1+0j)\n(3+0j) (1+0j)", "line 1, column 1.*complex"),
        ("NaN 2\n3 4", "line 1, column 1"),
        ("1;2\n#DIV/0!;4", "line 2, column 1"),
        ("1,2,3\n4,,6", "line 2, column 2.*empty"),
        ("1.0 2.O 3.0\n4 5 6", "line 1, column 2"),
        ("1 2\n3 1e999", "line 2, column 2"),
        ("x,y,V\n0,0,1.5\n0,1,2.5", "coordinates"),
        ("# x V\n0.0 1.0\n0.5 2.0", "coordinates"),
        ("1 2 1.#INF\n3 4 5\n6 7 8", "line 1, column 3"),
        ("1\n#NULL!\n3", "line 2"),
        ('1\n""\n3', "line 2.*empty"),
        ("#N/A\n2\n3", "line 1"),
        ("5%\n2\n3", "line 1"),
        ("1 2 3 first\n4 5 6\n7 8 9", "line 1, column 4"),
        ("1,5, 2,5\n3,5, 4,5", "ambiguous"),
        ("1 000,5\n2 000,5", "ambiguous"),
        ("1,,3\n4,,6", "line 1, column 2.*empty"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_bad_tables_name_the_place(text, words):
    with pytest.raises(ValueError, match=words):
        read_table(text.encode())


def huge_header(path):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        )


def huge_dataset(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("V", (10**5, 10**5), float, chunks=(8, 8))


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("a.npy", lambda p: np.save(p, np.array([{}, 1], object)), "pickled"),
        ("a.npz", lambda p: np.savez(p, V=np.array([{}, 1], object)), "pickled"),
        ("a.pkl", lambda p: p.write_bytes(pickle.dumps(CUBE)), "neither text"),
        ("a.npy", lambda p: np.save(p, CUBE + 1j), "complex"),
        (
            "a.npy",
            lambda p: np.save(p, np.where(CUBE == 7, np.nan, CUBE)),
            r"NaN at index \[0, 1, 3\]",
        ),
        ("a.npy", huge_header, "size limit"),
        ("a.h5", huge_dataset, "size limit"),
        ("a.npz", lambda p: p.write_bytes(b"PK\x03\x04 cut short"), "cannot read"),
        ("a.png", lambda p: Image.new("RGB", (3, 3), "red").save(p), "colour"),
    ],
)
def test_bad_files(tmp_path, name, write, words):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=words):
        read_potential(tmp_path / name)

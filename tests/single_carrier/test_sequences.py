# SPDX-License-Identifier: GPL-3.0-or-later
"""Taps and training as people save them."""

import io

import numpy as np
import pytest
from gnuradio.epfft.io.sequences import read_sequence
from hypothesis import given, settings
from hypothesis import strategies as st

TAPS = np.array([0.5 + 0.25j, -1 - 2j, 1e-3j])
REAL = np.array([0.5, -1, 1e-3])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sequences") / "taps.txt"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sequence(path)

    return read


def saved(save, array, **options):
    file = io.BytesIO()
    save(file, array, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, TAPS),
        saved(np.save, TAPS[None]),
        saved(np.save, np.column_stack([TAPS.real, TAPS.imag])),
        saved(np.savetxt, TAPS, header="taps"),
        saved(np.savetxt, TAPS[None], delimiter=","),
        repr(TAPS),
        str(TAPS),
        repr(TAPS.tolist()),
        "[np.complex128(0.5+0.25j), np.complex128(-1-2j), np.complex128(0.001j)]",
        "0.5+0.25i,-1-2i,0+0.001i",
        "h = [0.5+0.25i; -1-2i; 0.001i];",
        "h =\n\n   0.5000 + 0.2500i\n  -1.0000 - 2.0000i\n   0.0000 + 0.0010i\n",
        "# name: h\n# type: complex matrix\n (0.5,0.25) (-1,-2) (0,0.001)\n",
        "(0.5,0.25)\n(-1,-2)\n(0,0.001)",
        "[[0.5, 0.25], [-1, -2], [0, 0.001]]",
        "Channel of lab 3\n\nre,im\r\n0.5,0.25\r\n-1,-2\r\n0,1e-3\r\n,\r\n",
        "Q\tI\n0.25\t0.5\n-2\t-1\n0.001\t0",
        "n,real,imag\n1,0.5,0.25\n2,-1,-2\n3,0,0.001",
        ",0\n0,(0.5+0.25j)\n1,(-1-2j)\n2,0.001j",
        "sep=;\nRealteil;Imaginärteil\n0,5;0,25\n-1;-2\n0;1,00E-03".encode("cp1252"),
        '"0,5","0,25"\n"-1","-2"\n"0","0,001"',
        '"0.5","0.25"\n"-1","-2"\n"0","0.001"',
        "```\nre,im,note\n0.5,0.25,direct\n-1,-2,wall\n0,0.001,\n```",
        "0,5 0,25\n-1 -2\n0 0,001",
        "0,5+0,25i\n-1-2i\n0,001i",
        "0.5\u00a00.25\n\u22121 \u22122 % echo\n0 0.001",
    ],
)
def test_complex_forms(read, content):
    np.testing.assert_array_equal(read(content), TAPS)


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-1\n0.001",
        "0.5, -1, .001",
        "0,5\n-1\n0,001",
        "0,5;-1;0,001",
        "[0.5 -1\n 1e-3]",
        ",0\n0,0.5\n1,-1\n2,0.001",
    ],
)
def test_real_forms(read, content):
    np.testing.assert_array_equal(read(content), REAL)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1,-1\n-1,1", [1 - 1j, -1 + 1j]),
        ("re,im\n0,5\n1,25", [5j, 1 + 25j]),
        ("1 -1j 1j -1", [1, -1j, 1j, -1]),
        ("j\n-j\n1", [1j, -1j, 1]),
        ("[np.float64(1.0), np.float64(0.5)]", [1, 0.5]),
        ("[1, 0.5]", [1, 0.5]),
        ("1,-1,1,1", [1, -1, 1, 1]),
    ],
)
def test_close_calls(read, content, values):
    np.testing.assert_array_equal(read(content), values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,5\n1,25", "decimal mark"),
        ("1.0 0.5", "two real numbers"),
        ("0 0.5\n1 0.3\n2 0.1", "index"),
        ("1.234;0,5\n1;2", "line 1 has a point"),
        ("mag,phase\n1.0,30\n0.5,20", "phase"),
        ("1.0 2\n3\n4 5", "line 2 has 1"),
        ("1.0,2\n,4\n5,6", "line 2 has 1"),
        ("1.0,,2,3", "empty"),
        ("1 2 3\n4 5 6", "2 by 3"),
        ("n/a,1\n2,3.0", "line 1"),
        ("#DIV/0!\n2", "line 1"),
        ("re,im\n1,\n2,", "line 2 lacks"),
        ("0.5\n(1.25)", "may be negative"),
        ("1+2k\n3", "line 1"),
        ("1.0e-03 *\n1\n2", "line 1"),
        ("[1, 2, ..., 9]", "not a number"),
        ("[1, 2, 3", "truncated"),
        ("nan\n1", "not finite"),
        ("taps\n", "no numbers"),
        ("", "no numbers"),
        (TAPS.astype(np.complex64).tobytes() + b"\1\2", "neither text"),
        (saved(np.save, TAPS)[:-5], "truncated"),
        (saved(np.save, np.ones((3, 3))), "shape"),
        (saved(np.save, np.array([None])), "not one of numbers"),
    ],
)
def test_doubtful_files_are_refused_with_their_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"taps.txt: .*{cause}"):
        read(content)


PART = st.floats(-1e6, 1e6, allow_subnormal=False)


@settings(max_examples=300)
@given(
    values=st.lists(st.builds(complex, PART, PART), min_size=2, max_size=6),
    form=st.sampled_from(
        ["({:e}{:+e}j)", "{:e}{:+e}i", "{:e};{:e}", "{:e}\t{:e}", " {:e}  {:e} ", "{:e},{:e}"]
    ),
    header=st.sampled_from([[], ["# taps"], ["Messung für Kanal A", ""]]),
    decimal_comma=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_spelling_gives_the_values_or_names_a_doubt(
    read, values, form, header, decimal_comma, newline, encoding
):
    lines = [form.format(value.real, value.imag) for value in values]
    if decimal_comma and "," not in form:
        lines = [line.replace(".", ",") for line in lines]
    content = newline.join([*header, *lines, ""]).encode(encoding)
    if (
        len(values) > 2
        and "+" not in form
        and [v.real - values[0].real for v in values] == [*range(len(values))]
    ):
        return  # This may be an index, which has its own test.
    np.testing.assert_allclose(read(content), values, rtol=1e-6)


@settings(max_examples=300)
@given(st.one_of(st.binary(max_size=30), st.text('01.,;+-ij e()[]"\n\t#=', max_size=20)))
def test_anything_else_is_read_or_refused(read, content):
    try:
        values = read(content)
    except ValueError as error:
        assert "taps.txt: " in str(error)
    else:
        assert values.ndim == 1 and len(values) and np.isfinite(values).all()

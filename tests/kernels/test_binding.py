# SPDX-License-Identifier: GPL-3.0-or-later
"""The binding refuses arrays that a kernel would misread or overrun."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.messages import Message, Moments
from gnuradio.epfft.kernels.points import point_llrs, point_moments
from kernels.twins import Draw, needs_kernels

pytestmark = needs_kernels
MEAN, VAR = np.zeros((3, 8), np.complex64), np.ones((3, 8), np.float32)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"cavity": Message(MEAN.astype(complex), VAR)}, TypeError, "must be complex64, not complex128"),
        ({"cavity": Message(MEAN, VAR.astype(">f4"))}, TypeError, "must be float32"),
        ({"cavity": Message(MEAN, VAR.tolist())}, TypeError, "NumPy array"),
        ({"cavity": MEAN}, TypeError, "Message or Moments"),
        ({"cavity": Message(MEAN, VAR[:2])}, ValueError, "wrong shape"),
        ({"cavity": Message(MEAN, VAR[:, :5])}, ValueError, "wrong shape"),
        ({"cavity": Message(MEAN[0], VAR[0])}, ValueError, "too few axes"),
        ({"points": np.zeros(0, np.complex64)}, ValueError, "empty"),
        ({"log_prior": np.zeros((3, 5, 8), np.float32)}, ValueError, "wrong shape"),
        ({"out": Moments(MEAN, VAR[:1])}, ValueError, "wrong shape"),
        ({"out": Moments(MEAN, np.asfortranarray(VAR))}, ValueError, "contiguous"),
        ({"out": Moments(MEAN, VAR[::-1])}, ValueError, "contiguous"),
        (
            {"out": Moments(MEAN, np.frombuffer(bytearray(97), np.float32, offset=1).reshape(3, 8))},
            ValueError,
            "aligned",
        ),
        ({"out": Moments(MEAN, np.frombuffer(bytes(96), np.float32).reshape(3, 8))}, ValueError, "writable"),
        ({"rows": np.array([3])}, IndexError, "beyond the batch"),
        ({"rows": np.array([-1])}, IndexError, "beyond the batch"),
        ({"rows": np.array([0], np.int32)}, TypeError, "int64"),
    ],
)
def test_bad_arrays_are_refused(change, error, cause):
    arguments = {
        "cavity": Message(MEAN, VAR),
        "points": np.array([1, 1j], np.complex64),
        "log_prior": None,
        "out": Moments(MEAN.copy(), VAR.copy()),
        "rows": np.arange(3),
    }
    with use_backend("native"), pytest.raises(error, match=cause):
        point_moments(*{**arguments, **change}.values())


def test_inputs_may_have_any_strides():
    draw = Draw(np.float32)
    shift, precision, points = draw.normal(16, 3).T[::-1, ::2], draw.positive(1, 8), draw.normal(8)[::-2]
    with use_backend("native"):
        strided = point_llrs(Message(shift, np.broadcast_to(precision, (3, 8))), points, None)
        np.testing.assert_array_equal(
            strided, point_llrs(Message(shift.copy(), precision), points.copy(), None)
        )

# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads WAV, SigMF and raw recordings piece by piece, as complex64 with full scale at 1."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..kernels.messages import Array

FORMATS = {"cf32": ("<f4", 0.0, 1.0), "ci16": ("<i2", 0.0, 32768.0), "cu8": ("u1", 127.5, 128.0)}
"""The type, zero and full scale of each raw format's interleaved I and Q."""

_SUFFIXES = {
    **dict.fromkeys([".cf32", ".fc32", ".cfile", ".c64"], "cf32"),
    **dict.fromkeys([".ci16", ".cs16", ".sc16"], "ci16"),
    ".cu8": "cu8",
}
_WAV_SUFFIXES = ".wav", ".wave", ".rf64", ".w64"
_CONTAINERS = {
    b"\x93NUMPY": "a .npy file; write raw samples with ndarray.tofile",
    b"RIFF": "a WAV file; name it .wav, and leave out --format",
}
_PIECE = 1 << 16


@dataclass(frozen=True)
class Recording:
    """`length` samples in `files`, of which read(start, count) returns some.

    `sample_rate` is in hertz, if the file states one.
    """

    length: int
    files: tuple[Path, ...]
    read: Callable[[int, int], Array]
    sample_rate: float | None = None
    is_real: bool = False

    def pieces(self) -> Iterator[Array]:
        """Yield all samples, in order."""
        for start in range(0, self.length, _PIECE):
            count = min(_PIECE, self.length - start)
            piece = self.read(start, count)
            if len(piece) != count:
                raise ValueError(f"{self.files[-1]} was truncated while it was being read")
            yield piece.astype(np.complex64, copy=False)


def open_recording(path: Path, raw_format: str | None = None, check: bool = True) -> Recording:
    """Open a recording. Without `raw_format`, the name tells what it is.

    Raises:
        ValueError: It is empty or truncated or, with `check`, has another data type or checksum than stated.
    """
    named = any(suffix.startswith(".sigmf") for suffix in path.suffixes[-2:])
    if raw_format is None and (named or (not path.exists() and Path(f"{path}.sigmf-meta").exists())):
        return _open_sigmf(path, check)
    if path.suffix in (".sigmf", ".sigmf-meta"):
        raise ValueError(f"{path} is SigMF, which states its own data type: leave out --format")
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    if raw_format is None and path.suffix.lower() in _WAV_SUFFIXES and size:
        return _open_wav(path)
    raw_format = raw_format or _SUFFIXES.get(path.suffix.lower())
    if raw_format is None:
        raise ValueError(f"the name of {path} does not tell its data type: give --format {'|'.join(FORMATS)}")
    dtype, zero, full_scale = FORMATS[raw_format]
    width = 2 * np.dtype(dtype).itemsize
    if not size:
        raise ValueError(f"{path} is empty")
    if check:
        _check_type(path, raw_format)
    if size % width:
        raise ValueError(
            f"{path} is truncated, or is not {raw_format}: its {size} bytes are not a whole number of "
            f"{width}-byte samples"
        )

    def read(start: int, count: int) -> Array:
        parts = np.fromfile(path, dtype, 2 * count, offset=start * width).astype(np.float32, copy=False)
        with np.errstate(invalid="ignore"):
            return ((parts[: len(parts) // 2 * 2] - zero) / full_scale).view(np.complex64)

    return Recording(size // width, (path,), read)


def _open_wav(path: Path) -> Recording:
    """One channel is audio, and two are I and Q."""
    import soundfile

    try:
        about = soundfile.info(str(path))
    except RuntimeError as error:
        raise ValueError(f"{path} is truncated, or is not a WAV file: {error}") from None
    if about.channels > 2:
        raise ValueError(f"{path} holds {about.channels} channels, and the receivers take audio or I and Q")
    if not about.frames:
        raise ValueError(f"{path} is empty")

    def read(start: int, count: int) -> Array:
        parts = soundfile.read(str(path), count, start, dtype="float32")[0]
        return parts if about.channels == 1 else parts.view(np.complex64)[:, 0]

    return Recording(about.frames, (path,), read, float(about.samplerate), about.channels == 1)


def _open_sigmf(path: Path, check: bool) -> Recording:
    from sigmf import sigmffile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            handle = sigmffile.fromfile(str(path), skip_checksum=True)
        except Exception as error:  # The package passes on whatever its JSON, tar and mmap readers raise.
            raise ValueError(f"{path} is truncated, or is not valid SigMF: {error}") from None
    if not isinstance(handle, sigmffile.SigMFFile):
        raise ValueError(f"{path} is a collection: name one of its recordings")
    if handle.data_file is None and handle.data_buffer is None:
        raise ValueError(f"{path} has no .sigmf-data file beside it")
    if (channels := handle.get_global_field("core:num_channels", 1)) != 1:
        raise ValueError(f"{path} holds {channels} channels, and the receivers take one")
    if not handle.sample_count:
        raise ValueError(f"{path} is empty")
    files = [path, sigmffile.get_sigmf_filenames(path)["meta_fn"], Path(handle.data_file or path)]
    datatype = handle.get_global_field("core:datatype")
    if check and files[-1].suffix == ".sigmf-data" and datatype.removesuffix("_le") in FORMATS:
        _check_type(files[-1], datatype.removesuffix("_le"))
    for warning in caught:
        if str(warning.message).startswith("Data source"):
            raise ValueError(f"{path} is truncated, or is not {datatype}: {warning.message}")
    if check and files[-1].suffix == ".sigmf-data" and handle.get_global_field("core:sha512"):
        try:
            handle.calculate_hash()
        except sigmffile.SigMFFileError:
            raise ValueError(
                f"{path} is truncated or altered: its checksum differs (--no-check reads it anyway)"
            ) from None
    rate = handle.get_global_field("core:sample_rate")
    rate = float(rate) if isinstance(rate, int | float) and rate > 0 else None
    return Recording(handle.sample_count, tuple(files), handle.read_samples, rate, datatype.startswith("r"))


def _check_type(path: Path, stated: str) -> None:
    """Refuse a file whose bytes, sampled at its start and its middle, are plainly not of the stated type."""
    with open(path, "rb") as file:
        content = file.read(_PIECE)
        file.seek(max(_PIECE, path.stat().st_size // 32 * 16))
        content += file.read(_PIECE)
    for magic, name in _CONTAINERS.items():
        if content.startswith(magic):
            raise ValueError(f"{path} is not raw {stated}: it is {name}")
    words = np.frombuffer(content[: len(content) // 8 * 8], "<u8")
    words = words[words != 0]
    seen = _looks_like(words.view(np.uint8)) if len(words) >= 64 else stated
    if seen != stated and (seen or stated == "cf32") and not (stated == "cf32" and _are_floats(words, "<f4")):
        raise ValueError(
            f"{path} has the wrong data type: it looks like {seen or 'something else'}, not {stated} "
            "(--no-check reads it anyway)"
        )


def _are_floats(raw: Array, dtype: str) -> bool:
    """Tell whether nearly all finite values lie within a range that a signal could span."""
    values = raw.view(dtype)
    exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    if not len(exponents):
        return True
    return bool(np.mean(np.abs(exponents) < 80) > 0.9)


def _looks_like(raw: Array) -> str | None:
    """Name the data type of a signal's bytes, or return None if they could be of several."""
    lanes = raw.reshape(-1, 8)
    # A byte that carries sign and size keeps to a few values; the low bytes of wider types take them all.
    shares = np.stack([np.bincount(lane // 16, minlength=16) for lane in lanes.T]) / len(lanes)
    even = np.abs(shares - 1 / 16).sum(axis=1) < 0.2 + 4 / np.sqrt(len(lanes))
    if even[[0, 1, 3, 4]].all() and not even[7] and _are_floats(raw, "<f8"):
        return "cf64"
    if even[[0, 1]].all() and not even[3] and _are_floats(raw, "<f4"):
        return "cf32"
    middle = shares[:, 4:12].sum(axis=1)
    if (middle > 0.7).all() and np.abs(shares[::2] - shares[1::2]).sum(axis=1).mean() < 0.6:
        return "cu8"
    if (middle[1::2] < 0.3).all():
        high = lanes[:, 1::2]
        return "ci16" if even[0] or np.isin(high, (0, 255)).mean() > 0.99 or middle[0] > 0.3 else None
    return None

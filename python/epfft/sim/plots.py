# SPDX-License-Identifier: GPL-3.0-or-later
"""The figures of the experiments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .experiments import Row, curves
from .experiments.gabp import PAPER_FITS

_RING = {"linestyle": "", "markerfacecolor": "none"}
_STYLES: dict[str, dict[str, Any]] = {
    "zf": {"label": "ZF", "color": "0.6", "linestyle": "--"},
    "lmmse-paper": {"label": "LMMSE as in the paper", "color": "C1", "linestyle": "--"},
    "lmmse-no-prior": {"label": "LMMSE, no prior", "color": "C5", "linestyle": "-."},
    "lmmse": {"label": "LMMSE", "color": "C1"},
    "ep-dft": {"label": "EP-DFT as published", "color": "C3", "marker": "o", "markersize": 9, **_RING},
    "ep-fft": {"label": "EP-FFT as published", "color": "C3"},
    "ep-fft-layered": {"label": "EP-FFT as published, layered", "color": "C3", "linestyle": "--"},
    "gabp": {"label": "gabp", "color": "C2", "marker": "x", **_RING},
    "uniform": {"label": "uniform", "color": "C4", "marker": "+", **_RING},
    "exact": {"label": "exact", "color": "C9", "marker": "s", **_RING},
    "auto": {"label": "auto", "color": "C0"},
    "map": {"label": "MAP (BCJR)", "color": "black", "linestyle": ":"},
}


def figure_of(name: str, rows: Sequence[Row]) -> Figure:
    """Draw the rows of the experiment of this name."""
    figure = Figure((7, 7.5 if name == "gabp" else 4.8), dpi=110, layout="constrained")
    if name == "gabp":
        _against_length(figure, rows)
    elif name == "isi":
        _against_snr(figure, rows, "ser", "symbol error rate")
    else:
        _against_snr(figure, rows, "mse", "mean square error of a tap")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def _against_snr(figure: Figure, rows: Sequence[Row], column: str, label: str) -> None:
    axes = figure.subplots()
    for method, (snr, value) in curves(rows, "snr_db", column).items():
        axes.plot(snr, np.where(value > 0, value, np.nan), **{"marker": ".", **_STYLES[method]})
    axes.set(xlabel="SNR (dB)", ylabel=label)
    if any(row[column] > 0 for row in rows):
        axes.set_yscale("log")
    axes.legend(fontsize="small")


def _against_length(figure: Figure, rows: Sequence[Row]) -> None:
    panels = {
        "iterations": "layered iterations",
        "mean_error": "absolute error of means",
        "var_error": "relative error of variances",
    }
    for axes, (column, label) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        found = curves(rows, "log2_n", column, f"{column}_q25", f"{column}_q75")
        for index, (method, (log2_n, mean, low, high)) in enumerate(found.items()):
            color, place = f"C{index}", log2_n + 0.08 * index - 0.04
            axes.plot(place, mean, "o", color=color, markersize=4, label=f"{method}: mean and quartiles")
            axes.vlines(place, low, high, color)
            if column == "iterations":
                offset, slope = PAPER_FITS[method]
                axes.plot(log2_n, offset + slope * np.log(log2_n), ":", color=color, label="the paper's fit")
        axes.set(ylabel=label, yscale="linear" if column == "iterations" else "log")
    figure.axes[0].legend(fontsize="small", ncol=2)
    figure.axes[-1].set_xlabel("log₂ N")

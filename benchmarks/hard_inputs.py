# SPDX-License-Identifier: GPL-3.0-or-later
"""`infer` on Gaussian factors with known and missing values, against extended-precision algebra."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from _harness import print_table
from gnuradio import epfft
from gnuradio.epfft.sim.gaussians import HARD_CASES, Circular, hard_problem, precise_posterior


def errors(problem: Circular, truth: Circular, solver: str) -> tuple[float, float]:
    """Return the worst error of a mean in standard deviations, and of a variance as a factor."""
    found = epfft.infer(epfft.Gaussian(*problem[:2]), epfft.Gaussian(*problem[2:]), solver)
    mean, var = np.r_[truth.time_mean, truth.freq_mean], np.r_[truth.time_var, truth.freq_var]
    unsure = var > 0
    distance = np.abs(np.r_[found.time.mean, found.freq.mean] - mean)[unsure] / np.sqrt(var[unsure])
    ratio = np.r_[found.time.var, found.freq.var][unsure] / var[unsure]
    return distance.max(), np.maximum(ratio, 1 / ratio).max()


def extremes() -> Iterator[list[object]]:
    """Measure each case with variances of 0 and infinity, and with a spread of 1e15."""
    for case in HARD_CASES:
        for name, zero, endless in (("0 and ∞", 0, np.inf), ("1e-12 and 1e3", 1e-12, 1e3)):
            problem = hard_problem(np.random.default_rng(0), case, 256, zero, endless)
            truth = precise_posterior(problem)
            yield [case, name, *errors(problem, truth, "gabp"), *errors(problem, truth, "auto")]


def contrasts() -> Iterator[list[object]]:
    """Measure `gabp` where variances have two levels in long runs, and where the other side is extreme."""
    problems = [hard_problem(np.random.default_rng(0), case, 256, 0, np.inf) for case in HARD_CASES]
    for ratio in (1.3, 2, 3.7, 10):
        levels = np.where(np.arange(256) < 128, 1.0, ratio)
        both = [problems[0]._replace(time_var=levels, freq_var=256 * gain * levels) for gain in (0.3, 1, 3)]
        one = [p._replace(time_var=1e-3 * levels) for p in problems]
        one += [p._replace(freq_var=1e-2 * levels) for p in problems]
        worst = (max(errors(p, precise_posterior(p), "gabp")[1] for p in group) for group in (both, one))
        yield [ratio, (1 + ratio) ** 2 / (4 * ratio), *worst]


if __name__ == "__main__":
    header = ["Case", "Variances", "gabp mean", "gabp variance", "auto mean", "auto variance"]
    print_table(
        header, extremes(), "Worst errors, N = 256: means in standard deviations, variances as factors"
    )
    print_table(
        ["Ratio", "Contrast", "Both sides so", "Other side extreme"],
        contrasts(),
        "Worst factor on a variance of gabp",
    )

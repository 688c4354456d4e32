# SPDX-License-Identifier: GPL-3.0-or-later
"""What puts a frame on the survey's list."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, pdtrc

from .record import Record
from .trial import Trial

FALSE_ALARM = 1e-5
"""Of each test of counts, at its margin and for independent errors: once in ten surveys of 10,000 frames."""

LOSS_MARGIN = 1.25
"""Times the other's errors. Two sound estimates from the same few pilots differ by less on most frames."""

SURE_MARGIN = 4.0
"""Times the predicted bit errors: about what a noise variance that is 2 dB low gives at a BER of 1e-3."""

ERROR_EVENT_BITS = 2.0
"""Wrong bits that any frame is allowed on average, since one unlikely event turns several symbols."""

SLOW_FACTOR = 20.0
"""Times the median call of like size: the bound on work that a block's buffers are to ride out."""

PEERS = 41
"""The calls nearest in size that give that median: enough that a few slow links do not move it."""


class Finding(NamedTuple):
    """One entry of the list."""

    check: str
    trial: Trial
    detail: str

    def __str__(self) -> str:
        return f"{self.trial.kind} {self.trial.seed}: {self.check}: {self.detail}"


def clearly_more(errors: int, others: int) -> bool:
    """Test whether one Poisson count's mean is above LOSS_MARGIN times another's.

    Given their sum, the first is binomial.
    """
    share = LOSS_MARGIN / (1 + LOSS_MARGIN)
    return errors > others and bdtrc(errors - 1, errors + others, share) < FALSE_ALARM


def too_sure(wrong: int, predicted: float) -> bool:
    """Test whether the bit errors are beyond a Poisson count with the largest mean that is allowed."""
    return wrong > 0 and pdtrc(wrong - 1, SURE_MARGIN * predicted + ERROR_EVENT_BITS) < FALSE_ALARM


def inaccurate(trial: Trial, released: Record) -> Iterator[Finding]:
    """Yield what is wrong with one link's output."""
    if trial.failure:
        yield Finding("failed", trial, trial.failure)
    alone = {score.frame: score.errors for score in trial.scores if not score.carried}
    for score in trial.scores:
        errors = f"{score.label}: {score.errors} errors in {score.symbols}"
        if clearly_more(score.errors, score.textbook_errors):
            yield Finding("lost", trial, f"{errors}, textbook {score.textbook_errors}")
        if clearly_more(score.errors, alone[score.frame]):
            yield Finding("misled", trial, f"{errors}, alone {alone[score.frame]}")
        if too_sure(score.wrong_bits, score.predicted_bits):
            bits = f"{score.wrong_bits} sure bits wrong, {score.predicted_bits:.1f} predicted"
            yield Finding("too sure", trial, f"{score.label}: {bits}")
    before = released.errors(trial)
    if before is not None and clearly_more(trial.errors, before):
        yield Finding("worse", trial, f"{trial.errors} errors in all frames, the release {before}")


def slow(trials: Sequence[Trial]) -> Iterator[Finding]:
    """Yield the calls that took long beside those of like size and kind."""
    for kind in dict.fromkeys(trial.kind for trial in trials):
        calls = [(t, score) for t in trials if t.kind == kind for score in t.scores if score.size]
        sizes, seconds = np.array([(score.size, score.cpu) for _, score in calls]).reshape(-1, 2).T
        medians = {}
        for size in set(sizes):
            distance = np.abs(np.log(sizes / size))
            peers = distance <= np.sort(distance)[:PEERS][-1]
            # The largest calls have only smaller peers, and may take longer in proportion.
            medians[size] = np.median(seconds[peers] * np.maximum(1, size / sizes[peers]))
        for trial, score in calls:
            if (ratio := score.cpu / medians[score.size]) > SLOW_FACTOR:
                yield Finding(
                    "slow", trial, f"{score.label}: {score.cpu:.3f} s, {ratio:.0f} times the median"
                )

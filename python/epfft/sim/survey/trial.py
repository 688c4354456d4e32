# SPDX-License-Identifier: GPL-3.0-or-later
"""Run our receiver and the textbook's on one link, and count."""

from __future__ import annotations

import contextlib
import signal
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...kernels.messages import Array
from .link import Link
from .ofdm import OfdmLink
from .single_carrier import BurstLink, StreamLink

KINDS: dict[str, type[Link]] = {link.kind: link for link in (OfdmLink, BurstLink, StreamLink)}

SURE_LLR = np.log(9)
"""A bit is sure from odds of 9 to 1. The others are left out, so that erasures cannot hide wrong ones."""

OUT_OF_TIME = "stopped at the CPU limit"


class Score(NamedTuple):
    """One frame, as we received it. A frame of noise has no symbols, and so no symbol errors.

    Attributes:
        carried, size: As in `Decisions`.
        wrong_bits, predicted_bits: The errors among the sure bits, and those that their LLRs predict.
        cpu: The seconds of the call.
    """

    frame: int
    carried: bool
    symbols: int
    errors: int
    textbook_errors: int
    wrong_bits: int
    predicted_bits: float
    size: int
    cpu: float

    @property
    def label(self) -> str:
        return f"frame {self.frame}" + " with `learned`" * self.carried


class Trial(NamedTuple):
    """A link's names and scores. `failure` says why our receiver did not finish it, if so."""

    kind: str
    seed: int
    layout: str
    description: str
    fingerprint: str
    scores: list[Score]
    failure: str = ""

    @property
    def errors(self) -> int:
        """Our symbol errors, with each frame received alone."""
        return sum(score.errors for score in self.scores if not score.carried)


class _OutOfTime(BaseException):
    """No Exception, so that a receiver's own handlers let it pass."""


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _OutOfTime

    handler = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)


def sure_bit_errors(llr: Array, sent: Array) -> tuple[int, float]:
    """Return the errors seen and predicted among the sure bits of `llr` [symbols, bits]."""
    bits = (sent[:, None] >> np.arange(llr.shape[1])[::-1]) & 1
    sure = np.abs(llr) >= SURE_LLR
    return int(np.sum(sure & ((llr > 0) != bits))), float(np.sum(expit(-np.abs(llr[sure]))))


def run(link: Link, api: Any, cpu_limit: float = 0.0) -> Trial:
    """Score the receivers of `api` on a link. They are stopped after `cpu_limit` seconds, unless it is 0."""
    textbook, scores, failure = link.textbook(), [], ""
    try:
        with _cpu_limit(cpu_limit), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # The thread's clock, since that of the process goes in coarse ticks while a timer is set.
            began = time.thread_time()
            for frame, indices, llr, size, carried in link.receive(api):
                cpu, sent = time.thread_time() - began, link.sent[frame]
                if not np.isfinite(llr).all():
                    raise FloatingPointError(f"the LLRs of frame {frame} are not finite")
                count = 0 if frame in link.silent else len(sent)
                ours, theirs = (int(np.sum((x != sent)[:count])) for x in (indices, textbook[frame]))
                wrong, predicted = sure_bit_errors(llr, sent)
                scores.append(Score(frame, carried, count, ours, theirs, wrong, predicted, size, cpu))
                began = time.thread_time()
    except _OutOfTime:
        failure = OUT_OF_TIME
    except Exception as error:
        failure = f"raised {error!r}"
    return Trial(link.kind, link.seed, link.layout, link.description, link.fingerprint, scores, failure)

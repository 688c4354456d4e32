# SPDX-License-Identifier: GPL-3.0-or-later
"""EP between damaged raw samples and the signal that they hold.

The side is the factor of impulses and clipping on the noiseless samples. Its site has one variance for a row,
so that its mean is a repaired signal in white noise, which any receiver takes as it is. The solver is that
receiver: its prediction, less what each sample gave to it, is the cavity. Tones and the image are parameters
of the factor, and are fitted anew to each cavity.

A sample that an impulse has hit would only repeat the receiver's own decisions to it. So it gets a weight
that erases it. Where a filter spreads it among good ones, it is interpolated from its neighbours instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit

from ...core.ep import Schedule, Side, run_ep
from ...core.medians import median_where
from ...estimation.damage import DamagedSamples, find_rails
from ...estimation.goodness import MOST_HIDDEN, SLIGHT
from ...estimation.image import image_gains, without_image
from ...estimation.impulses import has_impulses, interpolation_errors
from ...estimation.screening import HUGE
from ...estimation.tones import Tones, fit_tones
from ...kernels.messages import Array, Message, Moments, energy
from ...kernels.spectral import fast_length
from ...model.antennas import antenna_rows, by_frame, for_each
from ...model.damage import Kind, note, undamaged, worst
from .symptoms import Prediction

_BLIND = Schedule(iterations=4, damping=1, tolerance=5e-3)
_GUIDED = Schedule(iterations=6, damping=1, tolerance=1.5e-3)
"""The bounds on the work. A round of the second costs one pass of the receiver."""
_BLIND_NOISE = 0.02
"""Of what the other samples cannot predict. Without symbols, noise is just part of the signal."""
_LEAST_HIDDEN = 0.02
"""The share of the noise that a prediction holds even if all symbols are sure: the error of the taps."""
_LEAST_NOISE = 1e-2
"""Of the harmless power. It keeps the cavities of noiseless samples finite."""
_LARGEST = 1e30
"""Larger samples leave single precision no room for a repair."""
_FLOOR = 1e-3
"""The least precision of a site, for samples whose median size is 1."""
_OUTLIER = 8.0
"""Over the usual error's power. Noise gets there in one of 3000 samples."""
_LEAST_HEED = 0.3
"""The least that a row's samples count, against undamaged ones. It bounds what a site amplifies."""
_SUSPICION = 5.0
"""A factor on the odds of an impulse. Wrong decisions hide a part of one, and a good sample that is doubted
costs far less than a bad one that is believed."""
_CAUTION = 90.0, 60.0
"""In harmless powers. Among impulses, a receiver assumes this much noise at least, in the first round and in
later ones. Its decisions then stay soft, and do not bend to an impulse that has yet to be found."""
_SOFT = 0.15
"""Decisions that hide this share of the noise are soft enough, and more caution would keep them wrong."""
_GUESSED_NOISE = 0.2
"""The same share as `_BLIND_NOISE`, as it is at about 10 dB. It sets the first weights."""
_REPEATED = 0.8
"""The share of the LLRs that is lost for each share of the rails that is clipped, as measured on QPSK."""
_EDGE, _EDGES = 2.0, 0.15
"""The edges of unshaped pulses lie beyond the receiver's band, and look like impulses. But each has less than
so many symbols' energy, and all together less than this share of the noise."""
_DENSE, _DENSE_RUN = 0.6, 32
"""Where this share of so many symbols is hit, it is the model that fails: another signal, or a step in level.
Those samples are left for the receiver to judge."""


class Repair:
    """Repairs rows of raw samples [B, n]. Those that are not finite or far too large count as missing.

    Args:
        is_real: Whether the samples are. Two of them then make one complex sample of the factor.
        sps: Samples a symbol.
        harmless: The power of errors that do not matter, over the signal's.
        erases: Whether the receiver heeds the weight of each single sample.
        level: [B]: the signal's amplitude, if that is known.
        antennas: So many rows in turn hold the same symbols.

    Attributes:
        missing: [B, n].
        impulsive: [B]: whether there are impulses.
        caution: [B]: the least noise that a receiver should assume in `guided`, over the energy of a symbol.
    """

    def __init__(
        self,
        received: Array,
        is_real: bool,
        sps: float,
        harmless: float,
        erases: bool,
        level: Array | float = np.inf,
        antennas: int = 1,
    ) -> None:
        self.is_real, self.antennas, self._erases, self._sps = is_real, antennas, erases, sps
        self._n, self._run, self._harmless = received.shape[1], round(_DENSE_RUN * sps), harmless
        self._near = 2 * max(int(sps // 2), 1) + 1
        with np.errstate(all="ignore"):
            sizes = np.abs(received)
            typical = median_where(
                sizes, (sizes > 0) & (sizes < np.minimum(HUGE**2 * np.reshape(level, (-1, 1)), _LARGEST))
            )
            self._scale = np.where(np.isfinite(typical), typical, 1).astype(sizes.dtype)[:, None]
            self.missing = ~(sizes <= HUGE * self._scale)
            scaled = np.where(self.missing, 0, received / self._scale)
        padding = (0, 0), (0, 2 * fast_length(-(-self._n // 2)) - self._n)
        self._received = np.pad(scaled.real if self.is_real else scaled, padding)
        self._present = np.pad(~self.missing, padding)
        self._rails = find_rails(self._packed(self._received))
        self._observed, self._tones = self._received.copy(), Tones.none(self._received)
        self._repaired, self._weights = self._received.copy(), np.ones(self._present.shape, sizes.dtype)
        self._images, self._mirrored = np.zeros((len(received), 2), complex), np.zeros_like(self._received)
        self._dense, self.impulsive = np.zeros_like(self._present), np.zeros(len(received), bool)
        self._hits, self._errors = np.zeros((2, *self._present.shape), sizes.dtype)
        self.caution, self._hidden = np.zeros((2, len(received)))
        self._site_var, self._signal_power = np.zeros(len(received)), np.ones(len(received))

    def samples(self, rows: Array) -> Array:
        """Return some rows as they are now repaired."""
        return (self._repaired[rows, : self._n] * self._scale[rows]).astype(
            np.result_type(self._scale, np.complex64), copy=False
        )

    def weights(self, rows: Array) -> Array:
        """Return the precision of each of their samples, over that of one without an impulse."""
        return self._weights[rows, : self._n]

    @property
    def noise_var(self) -> Array:
        """Of the repaired samples, [B]. After `blind` it is little more than `added_var`."""
        return self._site_var * self._scale[:, 0].astype(float) ** 2 / (1 + self.is_real)

    @property
    def added_var(self) -> Array:
        """What the repair has added to that."""
        return self.noise_var * np.maximum(1 - self._factor.noise[:, 0] / self._site_var, 0)

    @property
    def rarity(self) -> Array:
        """The log odds [B] against an impulse that lands on a given value. Infinite where there are none."""
        noise_var, share, impulse_var = self._factor.noise.T
        return np.where(self.impulsive, np.log1p(impulse_var / noise_var / (share + 1e-30)), np.inf)

    @property
    def clipping_trust(self) -> Array:
        """A factor [B] on the LLRs, since a clipped sample in part repeats the decisions."""
        return 1 - _REPEATED * self._factor.clipped_shares[0]

    def blind(self, lines: Array) -> None:
        """Repair under a Gaussian signal with the samples' own spectrum. Frames of `lines` have tones."""
        lines = for_each(lines, self.antennas)

        def cavities(rows: Array) -> tuple[Array, Array, Array]:
            if len(some := rows[lines[rows]]):
                self._fit_tones(some, self._observed[some], self._present[some], certain=True)
            signal = (self._observed[rows] - self._tones.wave[rows]) * self._present[rows]
            innovation, var = interpolation_errors(signal)
            # An impulse spoils the interpolation of its neighbours, which wait until it is repaired.
            worst = maximum_filter1d(surprise := energy(innovation), self._near)
            known = self._present[rows] & ((surprise == worst) | (worst < _OUTLIER * var[:, None]))
            var *= 1 + self.is_real
            self._signal_power[rows] = energy(signal).mean(axis=1) + 1e-30
            self._factor.noise[rows, 0] = _BLIND_NOISE * var
            return signal - innovation + self._tones.wave[rows], var, known

        self._run_ep(cavities, _BLIND, True)
        self._weigh(np.flatnonzero(self.impulsive), self._factor.noise[:, 0] * _GUESSED_NOISE / _BLIND_NOISE)
        self.caution[self.impulsive] = _CAUTION[0] * self._harmless

    def guided(self, predict: Callable[[Array], Prediction], own: slice, frames: Array | None = None) -> None:
        """Repair with a receiver, which predicts all rows of some frames from their `samples`, or gives NaN.

        Only these `frames` go on, or all. Levels are told over the signal's power in the samples `own`.
        """
        fresh, padding = True, ((0, 0), (0, self._present.shape[1] - self._n))

        def cavities(rows: Array) -> tuple[Array, Array, Array]:
            nonlocal fresh
            if not fresh:
                self.caution[:] = (self.impulsive & (self._hidden < _SOFT)) * _CAUTION[1] * self._harmless
                self._weigh(rows[self.impulsive[rows]], self._site_var)
            asked = np.unique(rows // self.antennas)
            wanted, scale = np.isin(antenna_rows(asked, self.antennas), rows), 1 / self._scale[rows]
            found = Prediction(*(part if wanted.all() else part[wanted] for part in predict(asked)))
            heard = np.isfinite(found.freedom)
            with np.errstate(all="ignore"):  # A receiver may have locked to samples that are missing here.
                parts = [(part.real if self.is_real else part) * scale for part in found[:2]]
                known = np.pad((np.abs(parts[0]) + np.abs(parts[1]) < HUGE**2) & heard[:, None], padding)
            expected, mirrored = (np.where(known, np.pad(part, padding), 0) for part in parts)
            counted = known & self._present[rows] & ~self._dense[rows]
            hidden = np.clip(found.freedom / (2 - self.is_real), _LEAST_HIDDEN, MOST_HIDDEN)
            self._hidden[rows] = hidden
            residual = (self._repaired[rows] - expected) * counted
            self._signal_power[rows[heard]] = energy(expected[heard, own]).mean(axis=1) + 1e-30
            kept, least = (
                counted * (1 - self._hits[rows]),
                _LEAST_NOISE * self._harmless * self._signal_power[rows],
            )
            level = np.maximum(_mean(energy(residual), kept) / (1 - hidden), least)
            level *= 1 + self.is_real
            mean = expected - residual * (kept * (hidden / (1 - hidden)).astype(scale.dtype)[:, None])
            level[~heard] = 1
            if fresh:
                self._factor.noise[rows, 0], fresh = level, False
            if heard.any():
                mean[heard] = self._with_steady(rows[heard], mean[heard], mirrored[heard], counted[heard])
            return mean, level * hidden / (1 - hidden), known

        self._run_ep(
            cavities, _GUIDED, False, None if frames is None else antenna_rows(frames, self.antennas)
        )
        noise_var, share, impulse_var = self._factor.noise.T
        is_weak = impulse_var < _EDGE * self._sps * self._signal_power
        self.impulsive &= ~(is_weak & (share * impulse_var < _EDGES * noise_var))
        self._weigh(np.flatnonzero(self.impulsive), self._site_var)

    def table(self, heeded: Array) -> Array:
        """Return what the last of the two has found in each frame, on its worst row of those `heeded`."""
        table = undamaged(len(self._received))
        self._factor.note(table, self._signal_power * (1 + self.is_real))
        table[~self.impulsive, Kind.IMPULSES] = 0
        if self.is_real:  # The factor has counted pairs, and spread an impulse over both.
            table[:, Kind.IMPULSES, :2] += table[:, Kind.IMPULSES, :1].astype(bool) * [0, 10 * np.log10(2)]
            table[..., 0] /= 2
        self._tones.note(table, self._signal_power)
        note(table, Kind.IQ_IMAGE, self._images.any(axis=1), energy(self._images).sum(axis=1))
        return worst(by_frame(table * heeded[:, None, None], self.antennas))

    def _run_ep(
        self,
        cavities: Callable[[Array], tuple[Array, Array, Array]],
        schedule: Schedule,
        noise_known: bool,
        rows: Array | None = None,
    ) -> None:
        """`cavities(rows)` gives their means, their variance [B] for the factor, and where they are known."""
        packed, real = self._packed(self._observed), self._scale.dtype
        ones, known = np.ones((len(packed), 1), real), np.zeros_like(self._present)
        self._factor = DamagedSamples(packed.copy(), 1, ones[:, 0], self._rails, noise_known=noise_known)
        side, waiting = Side(Message(packed.copy(), ones.copy()), self._tilt, _FLOOR * ones), np.zeros(0, int)

        def adopt(rows: Array) -> None:
            site_var = 1 / np.maximum(side.site.precision[rows], _FLOOR)  # An update may round it to 0.
            site = self._unpacked(side.site.shift[rows] * site_var)
            site = np.where(self._dense[rows], self._received[rows], site)
            self._observed[rows] = np.where(known[rows], site, self._observed[rows])
            self._site_var[rows] = site_var[:, 0]
            self._repaired[rows], self._weights[rows] = self._without_steady(rows), 1

        def solve(rows: Array) -> Array | bool:
            nonlocal waiting
            if not (first := not len(waiting)):
                adopt(waiting)
            mean, var, known[rows] = cavities(waiting := rows)
            precision, heard = (1 / (var + 1e-12)).astype(real)[:, None], known[rows] & self._present[rows]
            side.cavity.shift[rows], side.cavity.precision[rows] = self._packed(mean) * precision, precision
            self._factor.received[rows] = self._packed(np.where(heard, self._received[rows], np.nan))
            errors = (self._received[rows] - (limited := self._limited(rows, mean))) * heard
            self._errors[rows] = energy(errors)
            heard &= (limited == mean) | (self._errors[rows] > energy(mean))
            self.impulsive[rows] = has_impulses(
                errors * heard, heard, self._signal_power[rows], self._harmless
            )
            self._start_impulses(rows, heard, var, first)
            noise_var = self._factor.noise[rows, :1]
            if first:
                side.site.shift[rows], side.site.precision[rows] = packed[rows] / noise_var, 1 / noise_var
            moved = _mean(energy(self._without_steady(rows) - self._repaired[rows]), 1 - self._hits[rows])
            return noise_known or moved < SLIGHT * noise_var[:, 0]

        # A detector that fails can make an image of its own errors, but never settles on one.
        unsettled = ~run_ep([side], solve, schedule, rows).converged
        self._images[unsettled] = self._mirrored[unsettled] = 0
        adopt(waiting)

    def _start_impulses(self, rows: Array, heard: Array, cavity_var: Array, first: bool) -> None:
        """Give impulses that are new to the factor the share and the power of the outliers."""
        noise = self._factor.noise
        if (new := self.impulsive[rows] & (first | (noise[rows, 1] == 0))).any():
            rows, errors, heard = rows[new], self._errors[rows[new]], heard[new]
            usual = np.minimum(noise[rows, 0] + cavity_var[new], _mean(errors, heard))
            outliers = errors > np.minimum(_OUTLIER * usual, errors.max(axis=1) / 2)[:, None]
            noise[rows, 1], noise[rows, 2] = _mean(outliers, heard | outliers), _mean(errors, outliers)

    def _tilt(self, cavity: Message, out: Moments, rows: Array) -> None:
        """Match the moments, with a variance that leaves out the samples which are not repaired."""
        factor = self._factor
        factor.noise[rows, 1] *= self.impulsive[rows]
        for _ in range(2):  # The first learns the factor's parameters for this cavity.
            factor.tilt(cavity, out, rows)
        self._hits[rows], self._dense[rows] = 0, False
        if len(struck := rows[self.impulsive[rows]]):
            self._find_hits(struck, 1 / cavity.precision[struck])
        counted = ~np.isnan(factor.received[rows]) & ~self._dense[rows, :: 1 + self.is_real]
        var, noise_var = 1 / cavity.precision[rows], factor.noise[rows, :1]
        most = var * (1 - _LEAST_HEED * var / (var + noise_var))
        out.var[rows] = np.minimum(_mean(out.var[rows], counted)[:, None], most)

    def _find_hits(self, rows: Array, cavity_var: Array) -> None:
        """Note the chance that an impulse has hit each sample, and where too many seem to be."""
        noise_var, share, impulse_var = self._factor.noise[rows].T[..., None]
        quiet, loud = noise_var + cavity_var, noise_var + cavity_var + impulse_var
        odds = np.log(_SUSPICION * share * (quiet / loud) ** (1 / (1 + self.is_real))).astype(
            cavity_var.dtype
        )
        hits = expit(odds + self._errors[rows] * (1 / quiet - 1 / loud).astype(odds.dtype))
        if (dense := uniform_filter1d(hits, self._run, mode="constant") > _DENSE).any():
            self._dense[rows] = dense = maximum_filter1d(dense, self._run) & self._present[rows]
        self._hits[rows] = hits * (~dense & (self._errors[rows] > 0))

    def _weigh(self, rows: Array, noise_var: Array) -> None:
        """Weigh the samples of some rows, and interpolate those where that errs less. `noise_var` is [B]."""
        extra = self._hits[rows] * self._errors[rows]
        if len(rows) and not self._erases:
            innovation, var = interpolation_errors(self._repaired[rows] * self._present[rows])
            # Neighbours cannot be told from each other, so only the worst of them is.
            alone = (extra > var[:, None]) & (extra == maximum_filter1d(extra, self._near))
            self._repaired[rows] -= innovation * alone
            np.copyto(extra, var[:, None], where=alone, casting="same_kind")
        self._weights[rows] = 1 / (
            1 + extra * ((1 + self.is_real) / noise_var[rows, None]).astype(extra.dtype)
        )

    def _limited(self, rows: Array, signal: Array) -> Array:
        """Return a signal as the converter would clip it."""
        if np.isinf(self._rails[rows]).all():
            return signal
        parts, limits = signal.view(self._scale.dtype).reshape(len(rows), -1, 2), self._rails[rows, None]
        return parts.clip(limits[..., ::2], limits[..., 1::2]).reshape(len(rows), -1).view(signal.dtype)

    def _with_steady(self, rows: Array, signal: Array, mirrored: Array, counted: Array) -> Array:
        """Fit the image and the tones to what a signal leaves of the samples, and return it with them."""
        errors = (self._observed[rows] - signal) * counted
        if not self.is_real:
            images = [signal.conj(), mirrored]
            self._images[rows] = gains = image_gains(
                errors - self._tones.wave[rows] * counted, signal, images
            )
            if gains.any():
                own, sent = (
                    part * gain[:, None]
                    for part, gain in zip(images, gains.T.astype(signal.dtype), strict=True)
                )
                signal, errors = signal + own + sent, errors - (own + sent) * counted
            self._mirrored[rows] = sent if gains.any() else 0
        self._fit_tones(rows, errors, counted)
        return signal + self._tones.wave[rows]

    def _without_steady(self, rows: Array) -> Array:
        samples = self._observed[rows] - self._tones.wave[rows]
        if self._images[rows].any():
            samples = without_image(samples - self._mirrored[rows], self._images[rows, 0])
        return samples

    def _fit_tones(self, rows: Array, errors: Array, counted: Array, certain: bool = False) -> None:
        for whole, part in zip(self._tones, fit_tones(errors * counted, counted, certain), strict=True):
            whole[rows] = part

    def _packed(self, values: Array) -> Array:
        return values.view(np.result_type(values, np.complex64))

    def _unpacked(self, values: Array) -> Array:
        return values.view(self._received.dtype)


def _mean(values: Array, counted: Array) -> Array:
    return (values * counted).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)

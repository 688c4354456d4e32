# SPDX-License-Identifier: GPL-3.0-or-later
"""What a state says of the real antennas, and the same state behind another mixing."""

from __future__ import annotations

import numpy as np

from ...estimation.covariance import Whitener
from ...estimation.screening import QUIET_RUN, long_runs
from ...estimation.selection import choose_antennas
from ...kernels.messages import Array, energy
from ...model.antennas import by_frame, shares_of
from .channel import Channel, power_of
from .correlation import interleaved
from .mixing import Mixing, transformed, unmixed
from .rejection import white
from .request import Request
from .settings import Settings
from .state import State, rows_of, with_rows

_LOADING = 1e-5
"""Of each antenna's noise. It bounds the mixing's null to 50 dB, which single precision can still hold."""
_LEAST_SNR = 0.01
"""Even all eight antennas would decide nothing right with less on each."""
_WEAK, _FAINTEST = 0.25, 0.03
"""A virtual antenna with under this share of the best one's SNR is turned down in proportion, to that power
at the least. Its noise would blunt the tests of fit, which take the mean of all. Detection is not changed."""


def real_powers(mixing: Mixing | None, channel: Channel) -> tuple[Array, Array]:
    """Return the power [B, A] of the signal and of the noise on each real antenna, on the state's scale."""
    if mixing is None:
        return channel.power[:, None], channel.noise_var[:, None]
    taps = unmixed(mixing, channel.taps)
    signal = energy(taps).reshape(*mixing.heard.shape, -1).sum(axis=2) * mixing.heard.shape[1] / taps.shape[1]
    return signal * mixing.heard, noise_covariance(mixing, channel).diagonal(axis1=1, axis2=2).real


def real_sizes(state: State) -> Array:
    """Return the RMS [B, A] of each real antenna on the state's scale. A single one has about 1 already."""
    if state.mixing is None:
        return np.ones((len(state.length), 1))
    return np.where(state.mixing.heard, np.sqrt(np.add(*real_powers(state.mixing, state.channel))), 1)


def can_teach(state: State) -> Array:
    """Mark the real antennas [B, A] that have enough signal for others to learn from its decisions."""
    signal, noise = real_powers(state.mixing, state.channel)
    return signal > _LEAST_SNR * noise


def snr_shares(mixing: Mixing | None, channel: Channel) -> Array:
    """Return each real antenna's share [B, A] of the sum of their SNRs."""
    signal, noise = real_powers(mixing, channel)
    return shares_of((signal / (noise + 1e-300)).ravel(), signal.shape[1]).reshape(signal.shape)


def noise_covariance(mixing: Mixing, channel: Channel) -> Array:
    """Return that between the real antennas at one instant, [B, A, A]."""
    assert channel.whitener is not None
    back = np.linalg.inv(mixing.matrix)
    return back @ channel.whitener.covariance() @ _adjoint(back) * channel.noise_var[:, None, None]


def real_estimate(
    settings: Settings, mixing: Mixing | None, channel: Channel, taps: Array, gain: Array
) -> tuple[Array, Array]:
    """Return the user's taps and noise variances for virtual taps [B, A S, L] under a `gain` [B].

    With several antennas they have an axis for them, and the noise of one that is not heard is infinite.
    """
    antennas, sampler = settings.antennas, settings.sampler
    taps = sampler.outer_taps(
        interleaved(unmixed(mixing, taps * (gain / settings.amplitude)[:, None, None]), antennas)
    )
    noise_var = real_powers(mixing, channel)[1] * energy(gain)[:, None] / sampler.noise_gain
    if mixing is None:
        return taps, noise_var[:, 0]
    return by_frame(taps, antennas), np.where(mixing.heard, noise_var, np.inf)


def whitened(settings: Settings, state: State) -> State:
    """Return the same belief behind the mixing that whitens its noise."""
    if state.mixing is None:
        return state
    covariance, heard = noise_covariance(state.mixing, state.channel), state.mixing.heard
    return remixed(settings, state, covariance, heard, heard, is_same_noise=True)


def remixed(
    settings: Settings,
    state: State,
    covariance: Array,
    heard: Array,
    kept: Array,
    is_same_noise: bool = False,
) -> State:
    """Go on with the real antennas `heard` [B, A], in noise of this `covariance`. Only the `kept` have taps.

    The others learn theirs from the decisions.
    """
    channel, history, eye = state.channel, state.history, np.eye(settings.antennas)
    assert state.mixing is not None and channel.whitener is not None
    back, covariance = np.linalg.inv(state.mixing.matrix), covariance * (heard[:, None] & heard[..., None])
    power = covariance.diagonal(axis1=1, axis2=2).real
    floor = _LOADING * power + settings.least_noise * real_powers(state.mixing, channel)[0] * kept
    matrix = np.linalg.inv(np.linalg.cholesky(covariance + eye * np.where(heard, floor + 1e-200, 1)[:, None]))
    change = (matrix * kept[:, None]) @ back
    snr = energy(transformed(change, channel.taps)).reshape(*heard.shape, -1).sum(axis=2) + 1e-300
    sizes = np.sqrt(np.clip(snr / snr.max(axis=1, keepdims=True) / _WEAK, _FAINTEST, 1))[..., None]
    taps, noise = transformed(sizes * change, channel.taps), sizes[..., 0] ** 2 * heard
    if is_same_noise:
        noise *= (matrix @ covariance @ _adjoint(matrix)).diagonal(axis1=1, axis2=2).real
    norm = np.sqrt(power_of(taps) + noise.mean(axis=1))[:, None, None]
    matrix, change, taps, noise = (
        sizes * matrix / norm,
        sizes * change / norm,
        taps / norm,
        noise / norm[:, 0] ** 2,
    )

    noise_var, whitener = noise.mean(axis=1), white(settings, noise)
    if is_same_noise:
        undo = (
            state.mixing.matrix
            @ np.linalg.inv(matrix)
            * np.sqrt(noise_var / channel.noise_var)[:, None, None]
        )
        whitener = Whitener(
            channel.whitener.taps @ undo[:, None], noise / noise_var[:, None], channel.whitener.correlated
        )
    error_var = channel.error_var * (noise_var / channel.noise_var)[:, None]
    new = Channel.of(taps, error_var, noise_var, channel.colour, settings.spacing, whitener)
    new = new._replace(slope=transformed(change, channel.slope), coupling=channel.coupling)
    history = history._replace(
        samples=transformed(change, history.samples),
        weights=history.weights * (kept == heard).all(axis=1)[:, None],
    )
    anchor = transformed(change, state.clock.anchor.reshape(taps.shape)).reshape(state.clock.anchor.shape)
    return state._replace(
        channel=new, history=history, clock=state.clock._replace(anchor=anchor), mixing=Mixing(matrix, heard)
    )


def listened(request: Request, state: State) -> State:
    """Leave out the antennas whose gaps in these windows would do harm, and take back those without any."""
    settings, mixing, (origins, _, ends) = request.settings, state.mixing, request.places
    if mixing is None:
        return state
    count = int((request.count + settings.overlap) * settings.sps)
    raw = np.array(
        [request.buffer.read(int(first), count, end) for first, end in zip(origins, ends, strict=True)]
    )
    missing, silent = ~np.isfinite(raw), raw == 0
    if (silent.any(axis=1) > silent.all(axis=1)).any():
        missing |= long_runs(silent, min(int(QUIET_RUN * settings.sps), count))
    elif mixing.heard.all() and not missing.any():
        return state
    signal, noise = real_powers(mixing, state.channel)
    margin = settings.spacing * settings.branches * signal / (noise + 1e-300)
    heard = choose_antennas(missing, margin, int(settings.span * settings.sps) + 2 * settings.front.reach)
    changed = (heard != mixing.heard).any(axis=1) & (heard & can_teach(state)).any(axis=1)
    if not changed.any():
        return state
    some, heard = rows_of(state, changed), heard[changed]
    covariance = sample_covariance(request.of_rows(changed), some, request.count)
    kept = heard & some.mixing.heard
    return with_rows(state, changed, with_taps_of(settings, some, covariance, heard, kept))


def with_taps_of(settings: Settings, state: State, seen: Array, heard: Array, kept: Array) -> State:
    """Keep the taps of some antennas. On others that are `heard`, all the power that is `seen` is noise."""
    assert state.mixing is not None
    covariance = noise_covariance(state.mixing, state.channel) * (kept[:, None] & kept[..., None])
    return remixed(
        settings, state, covariance + seen * np.eye(settings.antennas) * ~kept[:, None], heard, kept
    )


def sample_covariance(request: Request, state: State, count: int, ahead: int = 0) -> Array:
    """Return that of the real antennas' finite samples [B, A, A] in so many periods, on the state's scale."""
    samples = request.samples(count - ahead, ahead).reshape(len(request), request.settings.antennas, -1)
    samples = np.where(np.isfinite(samples), samples, 0) * np.exp(-state.carrier.gain.real)[:, None, None]
    return samples @ _adjoint(samples) / samples.shape[2]


def widened(settings: Settings, state: State, antenna: int) -> State:
    """Return the state of one antenna alone as that of all, of which the others are not yet heard."""
    heard = np.arange(settings.antennas)[None] == antenna

    def spread(branches: Array) -> Array:
        return np.concatenate([branches * own for own in heard[0]], axis=1)

    channel, scale = state.channel, 1 / settings.antennas
    doubts = channel.error_var * scale, channel.noise_var * scale
    channel = Channel.of(
        spread(channel.taps), *doubts, channel.colour, settings.spacing, white(settings, heard)
    )
    state = state._replace(
        channel=channel,
        history=state.history._replace(samples=spread(state.history.samples)),
        clock=state.clock._replace(anchor=spread(state.clock.anchor)),
        mixing=Mixing.of(np.ones(heard.shape), heard),
    )
    return whitened(settings, state)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)

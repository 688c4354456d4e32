// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/spectral.h"

#include "dispatch.h"
#include "fft.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "spectral.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class V>
HWY_INLINE Pair<V> Mirrored(Pair<V> z) {
    return {hn::Reverse(hn::DFromV<V>(), z.re), hn::Neg(hn::Reverse(hn::DFromV<V>(), z.im))};
}

// freq = W time, or time = Wᴴ freq, for n samples.
template <bool kForward, class T>
void Transform(const Fft<T>& fft, size_t n) {
    using Z = Complex<T>;
    T* const bins = fft.freq;
    if (kForward) fft.Forward();
    if (const T* const factors = fft.Untangling()) {
        if (kForward) {
            std::copy_n(bins, 2, bins + n);
        } else {
            bins[1] = bins[n + 1] = 0;
        }
        const auto scale = Splat<T>(kForward ? 0.5 : 1);
        for (size_t j = 0; j < n / 4; j += kLanes<T>) {
            const At<T, true> at{j, kLanes<T>}, opposite{n / 2 + 1 - j - kLanes<T>, kLanes<T>};
            const Z a = at.template Load<Z>(bins), b = Mirrored(opposite.template Load<Z>(bins)),
                    factor = at.template Load<Z>(factors);
            const Z even = scale * (a + b), odd = (kForward ? factor : Conj(factor)) * (scale * (a - b));
            at.Store(even + odd, bins);
            opposite.Store(Mirrored(even - odd), bins);
        }
        bins[n / 2] *= kForward ? 1 : 2;
        bins[n / 2 + 1] *= kForward ? -1 : -2;
    }
    if (!kForward) fft.Adjoint();
}

// Transforms the `given` complex samples, with zeros after them.
template <class T>
void TransformPadded(const Fft<T>& fft, const T* samples, size_t given, size_t n) {
    std::fill(std::copy_n(samples, 2 * given, static_cast<T*>(fft.time)), fft.time + 2 * n, T(0));
    fft.Forward();
}

template <class T>
void Run(const MatchedFilter<T>& k) {
    const Fft<T> fft(k.n, false);
    for (size_t row = 0; row < k.batch; ++row) {
        TransformPadded(fft, k.taps[row], k.given, k.n);
        ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
            const auto response = at.template Load<Complex<T>>(static_cast<const T*>(fft.freq));
            const auto weight = at.Load(Row<const T>(k.weights, row));
            at.Store(weight * Conj(response), k.filter[row]);
            at.Store(weight * Norm(response), k.information[row]);
        });
    }
}

template <class T>
void Run(const WeightedSamples<T>& k) {
    const Fft<T> fft(k.n, false);
    for (size_t row = 0; row < k.batch; ++row) {
        ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
            const auto weight = at.Load(k.weights[row]) * Splat<T>(1.0 / k.n);
            at.Store(weight * at.template Load<Complex<T>>(k.spectrum[row]), fft.freq);
        });
        fft.Adjoint();
        std::copy_n(static_cast<const T*>(fft.time), 2 * k.n, k.out[row]);
    }
}

template <class T>
void Run(const WeightedSpectrum<T>& k) {
    using Z = Complex<T>;
    const size_t n = k.n;
    const Fft<T> fft(n, false);
    T* const bins = fft.freq;
    for (size_t row = 0; row < k.batch; ++row) {
        TransformPadded(fft, k.samples[row], k.given, n);
        T* const out = k.out[row];
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            const Z bin = at.template Load<Z>(bins);
            at.Store(
                k.real_weights ? at.Load(k.weights[row]) * bin : at.template Load<Z>(k.weights[row]) * bin,
                k.folded ? bins : out);
        });
        if (!k.folded) continue;
        std::copy_n(bins, 2, bins + 2 * n);
        size_t j = 0;
        for (; j + kLanes<T> <= n / 2 + 1; j += kLanes<T>) {
            const At<T, true> at{j, kLanes<T>}, opposite{n + 1 - j - kLanes<T>, kLanes<T>};
            at.Store(at.template Load<Z>(bins) + Mirrored(opposite.template Load<Z>(bins)), out);
        }
        for (; j <= n / 2; ++j) {
            out[2 * j] = bins[2 * j] + bins[2 * (n - j)];
            out[2 * j + 1] = bins[2 * j + 1] - bins[2 * (n - j) + 1];
        }
    }
}

template <class T>
void Run(const UniformCavities<T>& k) {
    using Z = Complex<T>;
    const size_t n = k.time.n, bins = k.freq.n, scalars = k.time.real ? n : 2 * n;
    const Fft<T> fft(n, k.time.real);
    T *const samples = fft.time, *const spectrum = fft.freq;
    const auto length = Splat<T>(n);
    for (size_t i = 0; i < k.rows.size; ++i) {
        const size_t row = k.rows[i];
        const T *shift = k.time.centre[row], precision = *k.time.scalar[row];
        const GaussianRow<const T, Z, None> freq(k.freq, row);
        const auto site = Splat<T>(precision), site_var = Splat<T>(1 / precision);
        ForLanes<T>(scalars, [&](auto at) EPFFT_LAMBDA { at.Store(site_var * at.Load(shift), samples); });
        Transform<true>(fft, n);
        ForLanes<T>(k.spectrum ? 2 * bins : 0, [&](auto at) EPFFT_LAMBDA {
            at.Store(Splat<T>(precision / n) * at.Load(spectrum), k.spectrum[row]);
        });

        auto gains = Splat<T>(0), shares = gains;
        ForLanes<T>(bins, [&](auto at) EPFFT_LAMBDA {
            const auto seen = at.Load(freq.scalar), gain = Splat<T>(1) / (site + length * seen);
            at.Store(gain * (freq.Centre(at) - seen * at.template Load<Z>(spectrum)), spectrum);
            gains = gains + at.Valid(gain);
            shares = shares + at.Valid(length * seen * gain);
        });
        T gain = Total<T>(gains), share = Total<T>(shares);
        if (k.time.real) {  // Each bin stands for two, except DC and Nyquist.
            gain *= 2, share *= 2;
            for (size_t end = 0; end < 2 - n % 2; ++end) {
                const T seen = n * freq.scalar.data[freq.scalar.pooled ? 0 : end * (bins - 1)];
                gain -= 1 / (precision + seen);
                share -= seen / (precision + seen);
            }
        }
        Transform<false>(fft, n);

        T* const out = k.out.centre[row];
        *k.out.scalar[row] = share / gain;
        const auto of_site = Splat<T>(share / gain / precision), of_surprise = Splat<T>(n / gain);
        ForLanes<T>(scalars, [&](auto at) EPFFT_LAMBDA {
            at.Store(of_site * at.Load(shift) + of_surprise * at.Load(samples), out);
        });
    }
}

// `work` holds the residual and the direction.
template <class T, class Z, class K>
std::int64_t Descend(const ConjugateGradients<T>& k, size_t row, const Fft<T>& fft, T* work) {
    const size_t n = k.time.n, scalars = k.time.real ? n : 2 * n;
    const GaussianRow<const T, Z, K> time(k.time, row);
    const GaussianRow<const T, Complex<T>, K> freq(k.freq, row);
    const GaussianRow<T, Z, K> belief(k.belief, row), cavity(k.cavity, row);
    T *const residual = work, *const direction = work + scalars, *const pull = k.pull[row];
    T *const samples = fft.time, *const spectrum = fft.freq;

    if (k.stale) {
        std::copy_n(belief.centre, scalars, samples);
        Transform<true>(fft, n);
        ForLanes<T>(k.freq.n, [&](auto at) EPFFT_LAMBDA {
            at.Store(freq.Centre(at) - freq.Spread(at)(at.template Load<Complex<T>>(spectrum)), spectrum);
        });
        Transform<false>(fft, n);
        std::copy_n(samples, scalars, pull);
    }
    std::fill_n(direction, scalars, T{0});
    auto sum = Splat<T>(0);
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const Z r = time.Centre(at) - time.Spread(at)(belief.Centre(at)) + at.template Load<Z>(pull);
        at.Store(r, residual);
        sum = sum + at.Valid(Dot(r, belief.Spread(at)(r)));
    });

    T energy = Total<T>(sum), previous = energy;
    std::int64_t steps = 0;
    for (; steps < k.max_steps && energy > k.tolerance * n; ++steps) {
        const auto keep = Splat<T>(energy / previous);
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            const Z d =
                belief.Spread(at)(at.template Load<Z>(residual)) + keep * at.template Load<Z>(direction);
            at.Store(d, direction);
            at.Store(d, samples);
        });
        Transform<true>(fft, n);
        ForLanes<T>(k.freq.n, [&](auto at) EPFFT_LAMBDA {
            at.Store(freq.Spread(at)(at.template Load<Complex<T>>(spectrum)), spectrum);
        });
        Transform<false>(fft, n);
        sum = Splat<T>(0);
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            const Z d = at.template Load<Z>(direction);
            sum = sum + at.Valid(Dot(d, time.Spread(at)(d) + at.template Load<Z>(samples)));
        });
        const auto length = Splat<T>(energy / Total<T>(sum));
        sum = Splat<T>(0);
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            const Z step = length * at.template Load<Z>(direction),
                    pushed = length * at.template Load<Z>(samples);
            const Z r = at.template Load<Z>(residual) - time.Spread(at)(step) - pushed;
            at.Store(belief.Centre(at) + step, belief.centre);
            at.Store(at.template Load<Z>(pull) - pushed, pull);
            at.Store(r, residual);
            sum = sum + at.Valid(Dot(r, belief.Spread(at)(r)));
        });
        previous = energy;
        energy = Total<T>(sum);
    }
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        at.Store(cavity.Spread(at)(belief.Centre(at)) + at.template Load<Z>(pull), cavity.centre);
    });
    return std::isfinite(energy) ? steps : k.max_steps;
}

template <class T>
void Run(const ConjugateGradients<T>& k) {
    const Fft<T> fft(k.time.n, k.time.real);
    const Scratch<T> work(4 * k.time.n);
    WithForm<T>(k.time.real, k.time.skew || k.freq.skew || k.belief.skew, [&](auto form) EPFFT_LAMBDA {
        using F = decltype(form);
        for (size_t i = 0; i < k.rows.size; ++i)
            k.steps[i] = Descend<T, typename F::Z, typename F::K>(k, k.rows[i], fft, work);
    });
}

EPFFT_INSTANTIATE(MatchedFilter)
EPFFT_INSTANTIATE(WeightedSamples)
EPFFT_INSTANTIATE(WeightedSpectrum)
EPFFT_INSTANTIATE(UniformCavities)
EPFFT_INSTANTIATE(ConjugateGradients)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(MatchedFilter)
EPFFT_DISPATCH(WeightedSamples)
EPFFT_DISPATCH(WeightedSpectrum)
EPFFT_DISPATCH(UniformCavities)
EPFFT_DISPATCH(ConjugateGradients)
}  // namespace epfft
#endif

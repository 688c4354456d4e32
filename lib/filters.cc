// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/filters.h"

#include <algorithm>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "filters.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T>
void Run(const Convolve<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        const T* const taps = k.taps[row];
        ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
            auto sum = Zeros<Complex<T>, T>();
            for (size_t lag = 0; lag < k.span; ++lag) {
                const auto symbols = at.template Load<Complex<T>>(k.symbols + 2 * (k.span - 1 - lag));
                sum = sum + Broadcast<Complex<T>>(taps, lag) * symbols;
            }
            at.Store(sum, k.out + 2 * row * k.n);
        });
    }
}

template <class T>
void Run(const Correlate<T>& k) {
    // Short runs stay in cache from lag to lag, and lose few digits to their sums.
    constexpr size_t kRun = 1024;
    std::fill_n(k.out, 2 * k.batch * k.span, T(0));
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t first = 0; first < k.n; first += kRun) {
            const T* const samples = k.samples[row] + 2 * first;
            for (size_t lag = 0; lag < k.span; ++lag) {
                const T* const symbols = k.symbols + 2 * (first + k.span - 1 - lag);
                auto sum = Zeros<Complex<T>, T>();
                ForLanes<T>(std::min(kRun, k.n - first), [&](auto at) EPFFT_LAMBDA {
                    const auto term =
                        at.template Load<Complex<T>>(samples) * Conj(at.template Load<Complex<T>>(symbols));
                    sum = sum + Complex<T>{at.Valid(term.re), at.Valid(term.im)};
                });
                k.out[2 * (row * k.span + lag)] += Total<T>(sum.re);
                k.out[2 * (row * k.span + lag) + 1] += Total<T>(sum.im);
            }
        }
    }
}

template <class T>
void Run(const ChunkAgreement<T>& k) {
    for (size_t chunk = 0; chunk < k.chunks; ++chunk) {
        const size_t first = chunk * k.size;
        Real<T> left = Splat<T>(0), slope = left, power = left;
        ForLanes<T>(std::min(k.size, k.n - first), [&](auto at) EPFFT_LAMBDA {
            const auto samples = at.template Load<Complex<T>>(k.samples + 2 * first);
            const auto expected = at.template Load<Complex<T>>(k.expected + 2 * first);
            left = left + at.Valid(Norm(samples - expected));
            slope = slope + at.Valid((samples * Conj(expected)).im);
            power = power + at.Valid(Norm(expected));
        });
        k.out[chunk] = Total<T>(left);
        k.out[k.chunks + chunk] = Total<T>(slope);
        k.out[2 * k.chunks + chunk] = Total<T>(power);
    }
}

EPFFT_INSTANTIATE(Convolve)
EPFFT_INSTANTIATE(Correlate)
EPFFT_INSTANTIATE(ChunkAgreement)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(Convolve)
EPFFT_DISPATCH(Correlate)
EPFFT_DISPATCH(ChunkAgreement)
}  // namespace epfft
#endif

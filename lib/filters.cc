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

// A sequence with its real and imaginary parts apart and zeros after it, so that any shift of it is a plain
// load.
template <class T>
class Planes {
  public:
    explicit Planes(size_t n) : n_(n), size_((n / kLanes<T> + 2) * kLanes<T>), values_(2 * size_) {
        std::fill_n(static_cast<T*>(values_), 2 * size_, T(0));
    }
    // Takes the n values, each times its weight if there are any.
    void Fill(const T* from, const T* weights = nullptr) const {
        ForLanes<T>(n_, [&](auto at) EPFFT_LAMBDA {
            auto z = at.template Load<Complex<T>>(from);
            if (weights) z = at.Load(weights) * z;
            hn::Store(at.Valid(z.re), Tag<T>(), values_ + at.i);
            hn::Store(at.Valid(z.im), Tag<T>(), values_ + size_ + at.i);
        });
    }
    HWY_INLINE Complex<T> operator[](size_t i) const {
        return {hn::LoadU(Tag<T>(), values_ + i), hn::LoadU(Tag<T>(), values_ + size_ + i)};
    }

  private:
    size_t n_, size_;
    Scratch<T> values_;
};

template <class T>
void Run(const Convolve<T>& k) {
    using Z = Complex<T>;
    const Planes<T> symbols(k.n + k.span - 1);
    for (size_t row = 0; row < k.batch; ++row) {
        symbols.Fill(k.symbols[row]);
        std::fill_n(k.out[row], 2 * k.branches * k.n, T(0));
        for (size_t filter = 0; filter < k.order * k.branches; ++filter) {
            const T *const taps = k.in[row] + 2 * filter * k.span, *const basis =
                                                                       k.basis + filter / k.branches * k.n;
            if (std::all_of(taps, taps + 2 * k.span, [](T tap) { return tap == 0; })) continue;
            T* const out = k.out[row] + 2 * (filter % k.branches) * k.n;
            ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
                Z straight = Zeros<Z, T>(), crossed = straight;
                for (size_t lag = 0; lag < k.span; ++lag) {
                    const Z tap = Broadcast<Z>(taps, lag), symbol = symbols[at.i + k.span - 1 - lag];
                    straight = straight + tap.re * symbol, crossed = crossed + tap.im * symbol;
                }
                const Z sum{straight.re - crossed.im, straight.im + crossed.re};
                at.Store(at.template Load<Z>(out) + at.Load(basis) * sum, out);
            });
        }
    }
}

template <class T>
void Run(const Correlate<T>& k) {
    using Z = Complex<T>;
    // Short runs stay in cache from lag to lag, and lose few digits to their sums.
    constexpr size_t kRun = 1024;
    const Planes<T> symbols(k.n + k.span - 1), samples(k.n);
    for (size_t row = 0; row < k.batch; ++row) {
        symbols.Fill(k.symbols[row]);
        std::fill_n(k.out[row], 2 * k.order * k.branches * k.span, T(0));
        for (size_t filter = 0; filter < k.order * k.branches; ++filter) {
            samples.Fill(k.in[row] + 2 * (filter % k.branches) * k.n, k.basis + filter / k.branches * k.n);
            T* const out = k.out[row] + 2 * filter * k.span;
            for (size_t first = 0; first < k.n; first += kRun) {
                for (size_t lag = 0; lag < k.span; ++lag) {
                    Z straight = Zeros<Z, T>(), crossed = straight;
                    for (size_t i = first; i < std::min(first + kRun, k.n); i += kLanes<T>) {
                        const Z sample = samples[i], symbol = symbols[i + k.span - 1 - lag];
                        straight = straight + symbol.re * sample, crossed = crossed + symbol.im * sample;
                    }
                    out[2 * lag] += Total<T>(straight.re + crossed.im);
                    out[2 * lag + 1] += Total<T>(straight.im - crossed.re);
                }
            }
        }
    }
}

template <class T>
void Run(const ChunkAgreement<T>& k) {
    using Z = Complex<T>;
    for (size_t place = 0; place < k.batch * k.chunks; ++place) {
        const size_t row = place / k.chunks, first = place % k.chunks * k.size;
        Real<T> left = Splat<T>(0), power = left;
        Z cross{left, left};
        for (size_t from = first; from < k.branches * k.n; from += k.n) {
            ForLanes<T>(std::min(k.size, k.n - first), [&](auto at) EPFFT_LAMBDA {
                const auto weight = at.Valid(at.Load(k.weights[row] + first));
                const Z expected = at.template Load<Z>(k.expected[row] + 2 * from);
                const Z error = at.template Load<Z>(k.samples[row] + 2 * from) - expected;
                left = left + weight * Norm(error), power = power + weight * Norm(expected);
                cross = cross + weight * (error * Conj(expected));
            });
        }
        const T sums[] = {Total<T>(left), Total<T>(cross.re), Total<T>(cross.im), Total<T>(power)};
        for (size_t i = 0; i < 4; ++i) k.out[i * k.batch * k.chunks + place] = sums[i];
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

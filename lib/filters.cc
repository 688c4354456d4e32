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
        for (T* plane : {values_ + 0, values_ + size_}) std::fill(plane + n, plane + size_, T(0));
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

// Loads of shifted symbols straddle cache lines and cost more than the arithmetic. So up to three functions
// of time share them: this calls body(first, count), with a count that is known when compiling.
template <class Body>
HWY_INLINE void ForGroups(size_t order, Body body) {
    size_t first = 0;
    for (; first + 3 <= order; first += 3) body(first, std::integral_constant<size_t, 3>());
    if (order - first == 2) body(first, std::integral_constant<size_t, 2>());
    if (order - first == 1) body(first, std::integral_constant<size_t, 1>());
}

template <class T, size_t kCount>
void ConvolveGroup(const Convolve<T>& k, const Planes<T>& symbols, const T* taps, const T* basis, T* out) {
    using Z = Complex<T>;
    ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
        Z straight[kCount], crossed[kCount], sum = at.template Load<Z>(out);
        for (size_t q = 0; q < kCount; ++q) straight[q] = crossed[q] = Zeros<Z, T>();
        for (size_t lag = 0; lag < k.span; ++lag) {
            const Z symbol = symbols[at.i + k.span - 1 - lag];
            for (size_t q = 0; q < kCount; ++q) {
                const T* const tap = taps + 2 * (q * k.branches * k.span + lag);
                straight[q] = straight[q] + Splat<T>(tap[0]) * symbol;
                crossed[q] = crossed[q] + Splat<T>(tap[1]) * symbol;
            }
        }
        for (size_t q = 0; q < kCount; ++q)
            sum = sum + at.Load(basis + q * k.n) *
                            Z{straight[q].re - crossed[q].im, straight[q].im + crossed[q].re};
        at.Store(sum, out);
    });
}

template <class T>
void Run(const Convolve<T>& k) {
    const Planes<T> symbols(k.n + k.span - 1);
    const size_t each = 2 * k.branches * k.span;
    for (size_t row = 0; row < k.batch; ++row) {
        symbols.Fill(k.symbols[row]);
        std::fill_n(k.out[row], 2 * k.branches * k.n, T(0));
        size_t used = k.order * each;
        while (used && k.in[row][used - 1] == 0) --used;
        ForGroups((used + each - 1) / each, [&](size_t q, auto count) EPFFT_LAMBDA {
            for (size_t s = 0; s < k.branches; ++s)
                ConvolveGroup<T, count()>(k, symbols, k.in[row] + q * each + 2 * s * k.span,
                                          k.basis + q * k.n, k.out[row] + 2 * s * k.n);
        });
    }
}

template <class T, size_t kCount>
void CorrelateGroup(const Correlate<T>& k, const Planes<T>& symbols, const Planes<T>* samples, T* out) {
    using Z = Complex<T>;
    // Short runs stay in cache from lag to lag, and lose few digits to their sums.
    constexpr size_t kRun = 2048 / kCount / 64 * 64;
    for (size_t first = 0; first < k.n; first += kRun) {
        for (size_t lag = 0; lag < k.span; ++lag) {
            Z straight[kCount], crossed[kCount];
            for (size_t q = 0; q < kCount; ++q) straight[q] = crossed[q] = Zeros<Z, T>();
            for (size_t i = first; i < std::min(first + kRun, k.n); i += kLanes<T>) {
                const Z symbol = symbols[i + k.span - 1 - lag];
                for (size_t q = 0; q < kCount; ++q) {
                    const Z sample = samples[q][i];
                    straight[q] = straight[q] + symbol.re * sample,
                    crossed[q] = crossed[q] + symbol.im * sample;
                }
            }
            for (size_t q = 0; q < kCount; ++q) {
                T* const sum = out + 2 * (q * k.branches * k.span + lag);
                sum[0] += Total<T>(straight[q].re + crossed[q].im),
                    sum[1] += Total<T>(straight[q].im - crossed[q].re);
            }
        }
    }
}

template <class T>
void Run(const Correlate<T>& k) {
    const Planes<T> symbols(k.n + k.span - 1), samples[] = {Planes<T>(k.n), Planes<T>(k.n), Planes<T>(k.n)};
    for (size_t row = 0; row < k.batch; ++row) {
        symbols.Fill(k.symbols[row]);
        std::fill_n(k.out[row], 2 * k.order * k.branches * k.span, T(0));
        ForGroups(k.order, [&](size_t q, auto count) EPFFT_LAMBDA {
            for (size_t s = 0; s < k.branches; ++s) {
                for (size_t j = 0; j < count; ++j)
                    samples[j].Fill(k.in[row] + 2 * s * k.n, k.basis + (q + j) * k.n);
                CorrelateGroup<T, count()>(k, symbols, samples,
                                           k.out[row] + 2 * (q * k.branches + s) * k.span);
            }
        });
    }
}

EPFFT_INSTANTIATE(Convolve)
EPFFT_INSTANTIATE(Correlate)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(Convolve)
EPFFT_DISPATCH(Correlate)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/expansion.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "expansion.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// Multiplies one symbol by its rotation, or by the conjugate of that.
template <bool kConjugate, class T>
HWY_INLINE void Rotate(const Expansion<T>& k, size_t row, size_t symbol, const T* from, T* to) {
    const auto common = Broadcast<Complex<T>>(k.turn[row], symbol);
    const T slope = k.slope[row][symbol];
    ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
        Complex<T> turn = common;
        if (slope != 0) {
            const Real<T> angle = Splat<T>(slope) * at.Load(k.position);
            turn = turn * Complex<T>{hn::Cos(Tag<T>(), angle), hn::Sin(Tag<T>(), angle)};
        }
        at.Store((kConjugate ? Conj(turn) : turn) * at.template Load<Complex<T>>(from), to);
    });
}

// The compiler vectorizes the plain loops. Their order of summation does not depend on the batch.
template <class T>
HWY_INLINE void Accumulate(double weight, const T* HWY_RESTRICT values, size_t n, double* HWY_RESTRICT sums) {
    for (size_t i = 0; i < n; ++i) sums[i] += weight * values[i];
}

HWY_INLINE void Combine(const double* weights, size_t count, const double* rows, size_t n, double* sums) {
    for (size_t i = 0; i < n; ++i) sums[i] = weights[0] * rows[i];
    for (size_t q = 1; q < count; ++q) Accumulate(weights[q], rows + q * n, n, sums);
}

template <class T>
void Run(const ExpandResponse<T>& k) {
    const Expansion<T>& f = k.frames;
    const Scratch<double> scratch(2 * f.n);
    double* const sums = scratch;
    for (size_t row = 0; row < f.batch; ++row) {
        for (size_t symbol = 0; symbol < f.length; ++symbol) {
            const double* weights = f.basis + symbol * f.width;
            const size_t first = (row * f.length + symbol) * f.n;
            T *mean = k.cell_mean + 2 * first, *var = k.cell_var + (k.var ? first : 0);
            Combine(weights, f.order, k.mean[row], 2 * f.n, sums);
            for (size_t i = 0; i < 2 * f.n; ++i) mean[i] = static_cast<T>(sums[i]);
            Rotate<false>(f, row, symbol, mean, mean);

            double* out = k.sums + 2 * (row * f.length + symbol);
            out[0] = out[1] = 0;
            if (!k.var) continue;
            Combine(weights, f.width, k.var[row], f.n, sums);
            for (size_t i = 0; i < f.n; ++i) var[i] = static_cast<T>(std::abs(sums[i]));

            if (!k.precision) continue;
            Real<T> freedom = Splat<T>(0), moved = freedom;
            ForLanes<T>(f.n, [&](auto at) EPFFT_LAMBDA {
                const Real<T> precision = at.Valid(at.Load(k.precision[row] + symbol * f.n));
                auto change = at.template Load<Complex<T>>(mean);
                if (k.before)
                    change = change - at.template Load<Complex<T>>(k.before[row] + 2 * symbol * f.n);
                freedom = freedom + precision * at.Load(var), moved = moved + precision * Norm(change);
            });
            out[0] = Total<T>(freedom), out[1] = Total<T>(moved);
        }
    }
}

template <class T>
void Run(const ProjectSites<T>& k) {
    const Expansion<T>& f = k.frames;
    const Scratch<T> scratch(2 * f.n);
    T* const turned = scratch;
    for (size_t row = 0; row < f.batch; ++row) {
        double *shift = k.shift + row * f.order * 2 * f.n, *precision = k.precision + row * f.width * f.n;
        std::fill_n(shift, f.order * 2 * f.n, 0.0), std::fill_n(precision, f.width * f.n, 0.0);
        for (size_t symbol = 0; symbol < f.length; ++symbol) {
            const double* weights = f.basis + symbol * f.width;
            Rotate<true>(f, row, symbol, k.cell_shift[row] + 2 * symbol * f.n, turned);
            for (size_t q = 0; q < f.order; ++q) Accumulate(weights[q], turned, 2 * f.n, shift + q * 2 * f.n);

            for (size_t p = 0; p < f.width; ++p)
                Accumulate(weights[p], k.cell_precision[row] + symbol * f.n, f.n, precision + p * f.n);
        }
    }
}

EPFFT_INSTANTIATE(ExpandResponse)
EPFFT_INSTANTIATE(ProjectSites)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(ExpandResponse)
EPFFT_DISPATCH(ProjectSites)
}  // namespace epfft
#endif

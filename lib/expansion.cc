// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/expansion.h"

#include <cstring>

#include "dispatch.h"
#include "fft.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "expansion.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// The rotation of one symbol.
template <class T>
struct Turn {
    Complex<T> common;
    T slope;
    const T* position;

    HWY_INLINE Turn(const Expansion<T>& k, size_t row, size_t symbol)
        : common(Broadcast<Complex<T>>(k.turn[row], symbol)),
          slope(k.slope[row][symbol]),
          position(k.position) {}

    template <class Place>
    HWY_INLINE Complex<T> At(Place at) const {
        // Most frames have no slope but for rounding, and the sines would be most of their work.
        if (std::abs(slope) < std::numeric_limits<T>::epsilon()) return common;
        const Real<T> angle = Splat<T>(slope) * at.Load(position);
        return common * Complex<T>{hn::Cos(Tag<T>(), angle), hn::Sin(Tag<T>(), angle)};
    }
};

// The compiler vectorizes the plain loops. Their order of summation does not depend on the batch.
template <class Sum, class T>
HWY_INLINE void Accumulate(Sum weight, const T* HWY_RESTRICT values, size_t n, Sum* HWY_RESTRICT sums) {
    for (size_t i = 0; i < n; ++i) sums[i] += weight * values[i];
}

// Returns the weighted sum of `count` rows that lie `stride` apart.
template <class X, class T, class Place>
HWY_INLINE X Combine(Place at, const double* weights, size_t count, const T* rows, size_t stride) {
    X sum = Splat<T>(weights[0]) * at.template Load<X>(rows);
    for (size_t q = 1; q < count; ++q)
        sum = sum + Splat<T>(weights[q]) * at.template Load<X>(rows + q * stride);
    return sum;
}

// The means are summed in the cells' precision. The variances need double: their terms cancel where the
// channel is known best.
template <class T>
void Run(const ExpandResponse<T>& k) {
    const Expansion<T>& f = k.frames;
    const Scratch<T> means(2 * f.order * f.n);
    const Scratch<double> scratch(f.n);
    double* const vars = scratch;
    for (size_t row = 0; row < f.batch; ++row) {
        for (size_t q = 0; q < f.order; ++q)
            std::copy_n(k.mean[row] + 2 * (q * k.fft_len + k.start), 2 * f.n, means + 2 * q * f.n);
        for (size_t symbol = 0; symbol < f.length; ++symbol) {
            const double* weights = f.basis + symbol * f.width;
            const size_t first = (row * f.length + symbol) * f.n;
            T *mean = k.cell_mean + 2 * first, *var = k.cell_var + (k.var ? first : 0);
            if (k.var) {
                ForLanes<double>(f.n, [&](auto at) EPFFT_LAMBDA {
                    at.Store(hn::Abs(Combine<Real<double>, double>(at, weights, f.width, k.var[row] + k.start,
                                                                   k.fft_len)),
                             vars);
                });
                std::copy_n(vars, f.n, var);
            }

            const Turn<T> turn(f, row, symbol);
            Real<T> freedom = Splat<T>(0), moved = freedom;
            ForLanes<T>(f.n, [&](auto at) EPFFT_LAMBDA {
                auto change = turn.At(at) * Combine<Complex<T>, T>(at, weights, f.order, means, 2 * f.n);
                at.Store(change, mean);
                if (!k.var || !k.precision) return;
                const Real<T> precision = at.Valid(at.Load(k.precision[row] + symbol * f.n));
                if (k.before)
                    change = change - at.template Load<Complex<T>>(k.before[row] + 2 * symbol * f.n);
                freedom = freedom + precision * at.Load(var), moved = moved + precision * Norm(change);
            });
            double* out = k.sums + 2 * (row * f.length + symbol);
            out[0] = Total<T>(freedom), out[1] = Total<T>(moved);
        }
    }
}

template <class T>
void Run(const ExpandTaps<T>& k) {
    const Expansion<T>& f = k.frames;
    const Scratch<T> means(2 * f.order * f.n);
    const Fft<T> fft(f.n, false);
    T* const shifted = fft.time;
    const Real<T> scale = Splat<T>(1 / static_cast<double>(f.n));
    for (size_t row = 0; row < f.batch; ++row) {
        std::copy_n(k.mean[row], 2 * f.order * f.n, static_cast<T*>(means));
        for (size_t symbol = 0; symbol < f.length; ++symbol) {
            const double* weights = f.basis + symbol * f.width;
            const Turn<T> turn(f, row, symbol);
            ForLanes<T>(f.n, [&](auto at) EPFFT_LAMBDA {
                const auto mean = Combine<Complex<T>, T>(at, weights, f.order, means, 2 * f.n);
                at.Store(scale * (turn.At(at) * mean), shifted);
            });
            std::rotate_copy(shifted, shifted + f.n / 2 * 2, shifted + 2 * f.n, static_cast<T*>(fft.freq));
            fft.Adjoint();
            std::copy_n(static_cast<T*>(fft.time), 2 * f.n, k.taps + 2 * (row * f.length + symbol) * f.n);
        }
    }
}

template <class T>
void Run(const EqualizeExpanded<T>& k) {
    const Expansion<T>& f = k.frames;
    const Scratch<T> scratch(2 * f.n);
    T* const equalized = scratch;
    for (size_t s = 0; s < k.symbols; ++s) {
        const size_t row = s / f.length, symbol = s % f.length;
        const double* weights = f.basis + symbol * f.width;
        const T* received = k.received + 2 * (s * k.fft_len + static_cast<size_t>(k.first[s]));
        const Turn<T> turn(f, row, symbol);
        ForLanes<T>(f.n, [&](auto at) EPFFT_LAMBDA {
            const auto channel =
                turn.At(at) * Combine<Complex<T>, T>(at, weights, f.order, k.mean[row], 2 * f.n);
            const Real<T> weight = Splat<T>(1) / (Norm(channel) + Splat<T>(k.least));
            at.Store(at.template Load<Complex<T>>(received) * Conj(weight * channel), equalized);
        });
        const std::int32_t* chosen = k.chosen + s % k.period * k.count;
        for (size_t i = 0; i < k.count; ++i)
            std::memcpy(k.out + 2 * (s * k.count + i), equalized + 2 * chosen[i], 2 * sizeof(T));
    }
}

// Only the precisions are summed in double: the normal equations must stay positive definite.
template <class T>
void Run(const ProjectSites<T>& k) {
    const Expansion<T>& f = k.frames;
    const size_t all = 2 * f.order * f.n;
    const Scratch<T> scratch(all + 2 * f.n);
    T *const shift = scratch, *const turned = shift + all;
    for (size_t row = 0; row < f.batch; ++row) {
        double* precision = k.precision + row * f.width * f.n;
        std::fill_n(shift, all, T{0}), std::fill_n(precision, f.width * f.n, 0.0);
        for (size_t symbol = 0; symbol < f.length; ++symbol) {
            const double* weights = f.basis + symbol * f.width;
            const Turn<T> turn(f, row, symbol);
            const T* cells = k.cell_shift[row] + 2 * symbol * f.n;
            ForLanes<T>(f.n, [&](auto at) EPFFT_LAMBDA {
                at.Store(Conj(turn.At(at)) * at.template Load<Complex<T>>(cells), turned);
            });
            for (size_t q = 0; q < f.order; ++q)
                Accumulate(static_cast<T>(weights[q]), turned, 2 * f.n, shift + q * 2 * f.n);
            for (size_t p = 0; p < f.width; ++p)
                Accumulate(weights[p], k.cell_precision[row] + symbol * f.n, f.n, precision + p * f.n);
        }
        std::copy_n(shift, all, k.shift + row * all);
    }
}

EPFFT_INSTANTIATE(ExpandResponse)
EPFFT_INSTANTIATE(ExpandTaps)
EPFFT_INSTANTIATE(EqualizeExpanded)
EPFFT_INSTANTIATE(ProjectSites)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(ExpandResponse)
EPFFT_DISPATCH(ExpandTaps)
EPFFT_DISPATCH(EqualizeExpanded)
EPFFT_DISPATCH(ProjectSites)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
// The tail of the normal distribution, for vectors.
#if defined(EPFFT_NORMAL_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef EPFFT_NORMAL_INL_H
#undef EPFFT_NORMAL_INL_H
#else
#define EPFFT_NORMAL_INL_H
#endif

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {

constexpr double kBellPeak = 0.3989422804014327;  // 1 / sqrt(2π)

// Φ(-a) exp(a² / 2) for a >= 0. A least-squares fit in 1 / (1 + a / 4), with a relative error of 3e-8.
template <class T>
HWY_INLINE Real<T> ScaledTail(Real<T> a) {
    constexpr double kTerms[] = {1.697235641e-06,  3.986941993e-05, 2.819031724e-05, -0.0003921450326,
                                 -0.0008655315013, 0.001878941662,  0.01509762288,   0.04663143793,
                                 0.09678453195,    0.1519741183,    0.1888212792};
    const auto t = Splat<T>(4) / (Splat<T>(4) + a), x = t + t - Splat<T>(1);
    auto sum = Splat<T>(0);
    for (const double term : kTerms) sum = hn::MulAdd(sum, x, Splat<T>(term));
    return t * sum;
}

}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct SentMoments {
    Gaussians<const T> cavity;
    Rows<const T> gain, offset, spread, known, role, odds;
    const T *terms, *owners;
    std::size_t count, split;
    Gaussians<T> out, symbols;
    Selection rows;
};
EPFFT_DECLARE(SentMoments);

template <class T>
struct LimiterExcess {
    Rows<const T> mean, model;
    std::size_t batch, n;
    T* means;
    double* sums;
};
EPFFT_DECLARE(LimiterExcess);

}  // namespace epfft

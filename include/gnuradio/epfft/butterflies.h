// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct Graph {
    std::size_t n, stages, planes;
    const T* twiddles;
    Selection rows;
};

template <class T>
struct ButterflySweep : Graph<T> {
    Rows<T> edges;
    Gaussians<const T> site;
    Rows<const T> freq;
    bool fresh;
    Gaussians<T> cavity, belief;
};
EPFFT_DECLARE(ButterflySweep);

template <class T>
struct ButterflyStages : Graph<T> {
    Rows<T> rightward, leftward;
    std::size_t first, stop;
    double* change;
};
EPFFT_DECLARE(ButterflyStages);

}  // namespace epfft

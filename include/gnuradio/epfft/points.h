// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct Demapping {
    Gaussians<const T> cavity;
    const T* points;
    std::size_t count;
    Rows<const T> log_prior;
};

template <class T>
struct PointMoments : Demapping<T> {
    Gaussians<T> out;
    Selection rows;
};
EPFFT_DECLARE(PointMoments);

// `points` are the real levels of one axis.
template <class T>
struct AxisMoments : PointMoments<T> {};
EPFFT_DECLARE(AxisMoments);

template <class T>
struct PointDecisions : Demapping<T> {
    std::size_t batch;
    std::int32_t* out;
};
EPFFT_DECLARE(PointDecisions);

template <class T>
struct PointLlrs : Demapping<T> {
    std::size_t batch, bits;
    T* out;
};
EPFFT_DECLARE(PointLlrs);

}  // namespace epfft

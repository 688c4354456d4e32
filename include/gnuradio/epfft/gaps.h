// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct FillGaps {
    Gaussians<const T> cavity, site;
    Gaussians<T> out;
    Rows<const char> absent;
    Selection rows;
};
EPFFT_DECLARE(FillGaps);

// `parts` is 1 for real values and 2 for complex ones.
template <class T>
struct ClearGaps {
    Rows<T> values;
    Rows<const char> absent;
    std::size_t n, parts;
    Selection rows;
};
EPFFT_DECLARE(ClearGaps);

template <class T>
struct AdoptMoments {
    Gaussians<const T> found;
    Gaussians<T> out;
    Rows<const char> wanted;
    std::size_t batch;
    double* change;
};
EPFFT_DECLARE(AdoptMoments);

}  // namespace epfft

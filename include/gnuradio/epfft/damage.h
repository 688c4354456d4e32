// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct DamagedMoments {
    Gaussians<const T> cavity;
    Rows<const T> received, noise, rails;
    Gaussians<T> out;
    Selection rows;
    double* sums;
};
EPFFT_DECLARE(DamagedMoments);

}  // namespace epfft

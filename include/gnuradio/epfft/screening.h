// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct SamplePeaks {
    Rows<const T> samples;
    std::size_t batch, n;
    double* peak;
    std::int64_t* count;
};
EPFFT_DECLARE(SamplePeaks);

}  // namespace epfft

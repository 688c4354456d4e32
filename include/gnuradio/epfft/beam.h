// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct BeamPosteriors {
    Rows<const T> scores, centres, filters;
    const T* points;
    std::size_t batch, n, count, order, width;
    double negligible, recovery;
    Rows<T> out;
};
EPFFT_DECLARE(BeamPosteriors);

}  // namespace epfft

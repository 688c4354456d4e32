// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// `samples` holds n complex values, and `bank` is [phases, length].
struct PolyphaseFilter {
    const float *samples, *bank;
    const std::int64_t* places;
    std::size_t n, phases, length, count;
    float* out;
};
void run(const PolyphaseFilter&);

}  // namespace epfft

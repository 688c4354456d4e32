// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// The outputs are contiguous, and need not be cleared.
struct WindowPosterior {
    Rows<const double> gram, shift, power;
    std::size_t batch, shapes, size;
    double *mean, *var, *lags;
};
void run(const WindowPosterior&);

}  // namespace epfft

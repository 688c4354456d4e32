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

// `weights` is [shapes, shapes, products]. The outputs are as above.
struct DensePosterior {
    Rows<const double> gram, shift, power, overlap;
    const double* weights;
    std::size_t batch, shapes, products, size;
    double *mean, *var, *spread;
};
void run(const DensePosterior&);

// `weights` is [probed, probed, 2 probed - 1], and `shapes` of the `probed` have a prior. The outputs are as
// above.
struct CarrierPosterior {
    Rows<const double> shift, precision, power;
    const double* weights;
    std::size_t batch, probed, shapes, n, size, start, fft_len;
    double *mean, *var, *response, *response_var, *residual;
};
void run(const CarrierPosterior&);

}  // namespace epfft

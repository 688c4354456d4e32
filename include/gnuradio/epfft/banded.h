// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

struct BandedMarginals {
    Rows<const double> band, extra, shift;
    std::size_t batch, n, width;
    Rows<double> out;
};
void run(const BandedMarginals&);

}  // namespace epfft

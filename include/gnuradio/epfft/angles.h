// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

struct SmoothAngles {
    Rows<const double> measured, precision, walks;
    double threshold;
    std::size_t batch, length, choices;
    Rows<double> angles, var;
};
void run(const SmoothAngles&);

}  // namespace epfft

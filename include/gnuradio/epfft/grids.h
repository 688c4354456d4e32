// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// A row is `length` symbols of n cells. The outputs are contiguous.
template <class T>
struct RoleSums {
    Rows<const T> values, minus, role;  // `minus` may be absent
    bool complex;
    std::size_t batch, length, n;
    double *pilots, *data;
};
EPFFT_DECLARE(RoleSums);

template <class T>
struct PilotSites {
    Rows<const T> received, pilots, noise_var, interference;  // the last may be absent
    std::size_t batch, cells;
    T *shift, *precision;
};
EPFFT_DECLARE(PilotSites);

template <class T>
struct EqualizeCells {
    Rows<const T> received, mean, var;
    double scale;
    std::size_t batch, cells;
    T* out;
};
EPFFT_DECLARE(EqualizeCells);

}  // namespace epfft

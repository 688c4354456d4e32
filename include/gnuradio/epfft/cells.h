// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// The cavities and observations of OFDM cells, and the points that a data cell may hold.
template <class T>
struct Cells {
    Gaussians<const T> cavity;
    Rows<const T> received, pilots, role, noise_var, log_prior, interference;
    const T* points;
    std::size_t count;
};

template <class T>
struct CellMoments {
    Cells<T> cells;
    double vacancy;
    Gaussians<T> out;
    Selection rows;
    double* growth;
};
EPFFT_DECLARE(CellMoments);

template <class T>
struct CellDecisions {
    Cells<T> cells;
    std::size_t batch;
    std::int32_t* out;
};
EPFFT_DECLARE(CellDecisions);

template <class T>
struct CellLlrs {
    Cells<T> cells;
    std::size_t batch, bits;
    T* out;
};
EPFFT_DECLARE(CellLlrs);

}  // namespace epfft

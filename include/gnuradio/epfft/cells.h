// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// The roles of cells.
constexpr double kUnused = 0, kPilot = 1, kData = 2;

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
    Gaussians<T> out;
    Selection rows;
    double* growth;
};
EPFFT_DECLARE(CellMoments);

// Here `cells.cavity` holds the posterior's moments, and a row is `length` symbols. The outputs are
// contiguous.
template <class T>
struct CellSites {
    static constexpr std::size_t kSums = 11;
    Cells<T> cells;
    Gaussians<const T> sites;
    Rows<const T> turn_var, vacancy, trust;
    const T* position;
    double reach, gate, damping;
    std::size_t batch, length;
    bool evidence;
    T *shift, *precision, *score;
    double* sums;
};
EPFFT_DECLARE(CellSites);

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

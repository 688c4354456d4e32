// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// Frames of `length` symbols on n carriers. `basis` is [length, width], of which `order` functions carry
// means.
template <class T>
struct Expansion {
    const double* basis;
    Rows<const T> turn, slope;
    const T* position;
    std::size_t batch, length, n, order, width;
};

// The outputs of all are contiguous, and need not be cleared.
template <class T>
struct ExpandResponse {
    Expansion<T> frames;
    Rows<const double> mean, var;
    std::size_t start, fft_len;       // the band, among the carriers of those two
    Rows<const T> precision, before;  // may be absent
    T *cell_mean, *cell_var;
    double* sums;
};
EPFFT_DECLARE(ExpandResponse);

template <class T>
struct ExpandTaps {
    Expansion<T> frames;
    Rows<const double> mean;
    T* taps;
};
EPFFT_DECLARE(ExpandTaps);

// `received` holds `symbols` rows of `fft_len`, and `chosen` holds `period` rows of `count`.
template <class T>
struct EqualizeExpanded {
    Expansion<T> frames;
    Rows<const T> mean;
    const T* received;
    const std::int32_t *first, *chosen;
    std::size_t symbols, fft_len, period, count;
    double least;
    T* out;
};
EPFFT_DECLARE(EqualizeExpanded);

template <class T>
struct ProjectSites {
    Expansion<T> frames;
    Rows<const T> cell_shift, cell_precision;
    double *shift, *precision;
};
EPFFT_DECLARE(ProjectSites);

}  // namespace epfft

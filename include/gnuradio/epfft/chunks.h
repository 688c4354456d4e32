// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <vector>

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// `out` is [4, batch, chunks].
template <class T>
struct ChunkAgreement {
    Rows<const T> samples, expected, weights;
    std::size_t batch, branches, n, size, chunks;
    double* out;
};
EPFFT_DECLARE(ChunkAgreement);

// `out` is [3, batch, chunks].
template <class T>
struct ChunkSummary {
    Rows<const T> values, weights;
    std::size_t batch, n, size, chunks;
    double* out;
};
EPFFT_DECLARE(ChunkSummary);

template <class T>
struct ScaleChunks {
    Rows<const T> values;
    Rows<const double> factors;
    std::size_t batch, n, size;
    Rows<T> out;
};
EPFFT_DECLARE(ScaleChunks);

template <class T>
struct MovingExcess {
    Rows<const T> powers;
    const T *usual, *levels;
    std::vector<std::size_t> widths;
    std::size_t batch, n, spread;
    Rows<T> out;
};
EPFFT_DECLARE(MovingExcess);

}  // namespace epfft

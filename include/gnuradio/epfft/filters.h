// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// `symbols` has n + span - 1 entries, and `out` n for each row.
template <class T>
struct Convolve {
    Rows<const T> taps;
    const T* symbols;
    std::size_t batch, span, n;
    T* out;
};
EPFFT_DECLARE(Convolve);

// `symbols` has n + span - 1 entries, and `out` span for each row.
template <class T>
struct Correlate {
    Rows<const T> samples;
    const T* symbols;
    std::size_t batch, span, n;
    T* out;
};
EPFFT_DECLARE(Correlate);

// `out` has three rows of `chunks` entries.
template <class T>
struct ChunkAgreement {
    const T* samples;
    const T* expected;
    std::size_t n, size, chunks;
    double* out;
};
EPFFT_DECLARE(ChunkAgreement);

}  // namespace epfft

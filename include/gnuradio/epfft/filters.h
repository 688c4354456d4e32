// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// `basis` is [order, n], and a row of `symbols` has n + span - 1 entries.
template <class T>
struct Sliding {
    Rows<const T> in;
    const T* basis;
    Rows<const T> symbols;
    std::size_t batch, order, branches, span, n;
    Rows<T> out;
};

// From gains [order, branches, span] to samples [branches, n].
template <class T>
struct Convolve : Sliding<T> {};
EPFFT_DECLARE(Convolve);

// The other way.
template <class T>
struct Correlate : Sliding<T> {};
EPFFT_DECLARE(Correlate);

}  // namespace epfft

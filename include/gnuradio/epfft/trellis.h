// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct TrellisPosteriors {
    Rows<const T> symbols, branches;
    std::size_t batch, n, count, middles;
    Rows<T> out;
};
EPFFT_DECLARE(TrellisPosteriors);

}  // namespace epfft

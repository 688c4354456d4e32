// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct MixtureMoments {
    Gaussians<const T> cavity;
    std::size_t count;
    Rows<const T> log_weights, means, vars, pseudos;
    Gaussians<T> out;
    Selection rows;
};
EPFFT_DECLARE(MixtureMoments);

}  // namespace epfft

// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct UpdateSites {
    Gaussians<T> site;
    Gaussians<const T> cavity, moments;
    Rows<const T> floor;
    T damping, stiffness;
    bool reject;
    Selection rows;
    double* mismatch;
};
EPFFT_DECLARE(UpdateSites);

}  // namespace epfft

// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

// A row of `gains` is [order, branches, span], `basis` is [order, periods], and there are `count` places.
struct SymbolEquations {
    Rows<const float> gains, weights, samples, scales;
    const float* basis;
    const std::int64_t* places;
    std::size_t batch, order, branches, span, periods, count, width;
    Rows<float> band, shift;
};
void run(const SymbolEquations&);

struct BandCavities {
    Rows<const float> band, shift, site_shift, site_precision;
    Selection rows;
    std::size_t count, width;
    Rows<float> out_shift, out_precision;
};
void run(const BandCavities&);

// `basis` is [order, periods], and a row of `symbols` has periods + span - 1 entries.
struct TapGram {
    Rows<const float> symbols, weights;
    const float* basis;
    std::size_t batch, order, span, periods;
    Rows<float> out;
};
void run(const TapGram&);

}  // namespace epfft

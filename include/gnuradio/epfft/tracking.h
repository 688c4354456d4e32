// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

constexpr std::size_t kTrackChunk = 16, kTrackStart = 9, kTrackState = 7;

template <class T>
struct TrackCarrier {
    Rows<const T> symbols, known, weights, noise;
    const T *points, *levels;
    Rows<const T> starts;
    std::size_t batch, n, count, side, loops, chunks, last;
    double limit;
    Rows<T> scores;
    Rows<double> states, rivals, ends;
};
EPFFT_DECLARE(TrackCarrier);

template <class T>
struct UndoGains {
    Rows<const T> samples;
    Rows<const double> gains;
    std::size_t batch, branches, n, chunks;
    Rows<T> out;
};
EPFFT_DECLARE(UndoGains);

constexpr std::size_t kMostLabels = 8;

template <class T>
struct LabelRuns {
    Rows<const T> scores;
    const T* penalties;
    std::size_t batch, count, n;
    std::int8_t* out;
};
EPFFT_DECLARE(LabelRuns);

}  // namespace epfft

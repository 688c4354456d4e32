// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "gnuradio/epfft/arrays.h"

namespace epfft {

template <class T>
struct WeightedSpectrum {
    Rows<const T> samples, weights;
    std::size_t batch, given, n;
    bool real_weights, folded;
    Rows<T> out;
};
EPFFT_DECLARE(WeightedSpectrum);

template <class T>
struct WeightedSamples {
    Rows<const T> spectrum, weights;
    std::size_t batch, n;
    Rows<T> out;
};
EPFFT_DECLARE(WeightedSamples);

template <class T>
struct MatchedFilter {
    Rows<const T> taps, weights;
    std::size_t batch, given, n;
    Rows<T> filter, information;
};
EPFFT_DECLARE(MatchedFilter);

template <class T>
struct UniformCavities {
    Gaussians<const T> time, freq;
    Gaussians<T> out;
    Rows<T> spectrum;
    Selection rows;
};
EPFFT_DECLARE(UniformCavities);

template <class T>
struct ConjugateGradients {
    Gaussians<const T> time, freq;
    Gaussians<T> belief, cavity;
    Rows<T> pull;
    bool stale;
    double tolerance;
    std::int64_t max_steps;
    Selection rows;
    std::int64_t* steps;
};
EPFFT_DECLARE(ConjugateGradients);

}  // namespace epfft

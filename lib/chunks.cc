// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/chunks.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "chunks.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T>
void Run(const ChunkAgreement<T>& k) {
    using Z = Complex<T>;
    for (size_t place = 0; place < k.batch * k.chunks; ++place) {
        const size_t row = place / k.chunks, first = place % k.chunks * k.size;
        Real<T> left = Splat<T>(0), power = left;
        Z cross{left, left};
        for (size_t from = first; from < k.branches * k.n; from += k.n) {
            ForLanes<T>(std::min(k.size, k.n - first), [&](auto at) EPFFT_LAMBDA {
                const auto weight = at.Valid(at.Load(k.weights[row] + first));
                const Z expected = at.template Load<Z>(k.expected[row] + 2 * from);
                const Z error = at.template Load<Z>(k.samples[row] + 2 * from) - expected;
                left = left + weight * Norm(error), power = power + weight * Norm(expected);
                cross = cross + weight * (error * Conj(expected));
            });
        }
        const T sums[] = {Total<T>(left), Total<T>(cross.re), Total<T>(cross.im), Total<T>(power)};
        for (size_t i = 0; i < 4; ++i) k.out[i * k.batch * k.chunks + place] = sums[i];
    }
}

template <class T>
void Run(const ChunkSummary<T>& k) {
    for (size_t row = 0, place = 0; row < k.batch; ++row) {
        for (size_t first = 0; first < k.n; first += k.size, ++place) {
            Real<T> size = Splat<T>(0), sum = size, peak = size;
            ForLanes<T>(std::min(k.size, k.n - first), [&](auto at) EPFFT_LAMBDA {
                const auto weight = at.Valid(at.Load(k.weights[row] + first)),
                           value = at.Load(k.values[row] + first);
                size = size + weight, sum = sum + weight * value, peak = hn::Max(peak, value);
            });
            const T sums[] = {Total<T>(size), Total<T>(sum), Largest<T>(peak)};
            for (size_t i = 0; i < 3; ++i) k.out[i * k.batch * k.chunks + place] = sums[i];
        }
    }
}

template <class T>
void Run(const ScaleChunks<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t chunk = 0, first = 0; first < k.n; ++chunk, first += k.size) {
            const auto factor = Splat<T>(k.factors[row][chunk]);
            ForLanes<T>(std::min(k.size, k.n - first), [&](auto at) EPFFT_LAMBDA {
                at.Store(factor * at.Load(k.values[row] + first), k.out[row] + first);
            });
        }
    }
}

// The place that stands for i - back in a sequence of n that is mirrored at both ends.
size_t Reflected(size_t i, size_t back, size_t n) {
    if (i >= back && i - back < n) return i - back;
    const size_t place = (i < back ? back - i - 1 : i - back) % (2 * n);
    return place < n ? place : 2 * n - 1 - place;
}

template <class T>
void Run(const MovingExcess<T>& k) {
    const size_t n = k.n;
    std::vector<T> left(n), local(n), sorted(n);
    for (size_t row = 0; row < k.batch; ++row) {
        T* const excess = k.out[row];
        std::copy_n(k.powers[row], n, left.begin());
        std::fill_n(excess, n, T(1));
        for (size_t scale = 0; scale < k.widths.size(); ++scale) {
            const size_t width = k.widths[scale];
            double sum = 0;
            T peak = 0;
            for (size_t i = 0; i + 1 < width; ++i) sum += left[Reflected(i, width / 2, n)];
            for (size_t i = 0; i < n; ++i) {
                sum += left[Reflected(i + width - 1, width / 2, n)];
                local[i] = static_cast<T>(sum / static_cast<double>(width));
                sum -= left[Reflected(i, width / 2, n)], peak = std::max(peak, local[i]);
            }
            if (!(peak > k.levels[scale] * k.usual[row]) || !std::isfinite(sum)) continue;
            sorted = local;
            std::nth_element(sorted.begin(), sorted.begin() + n / 3, sorted.end());
            const T usual = std::max(k.usual[row], sorted[n / 3]);
            for (size_t i = 0; i < n; ++i) {
                const T ratio = local[i] / usual;
                if (!(ratio > k.levels[scale])) continue;
                left[i] /= ratio;
                for (size_t j = i - std::min(i, (k.spread - 1) / 2); j < std::min(i + k.spread / 2 + 1, n);
                     ++j)
                    excess[j] = std::max(excess[j], ratio);
            }
        }
    }
}

EPFFT_INSTANTIATE(ChunkAgreement)
EPFFT_INSTANTIATE(ChunkSummary)
EPFFT_INSTANTIATE(ScaleChunks)
EPFFT_INSTANTIATE(MovingExcess)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(ChunkAgreement)
EPFFT_DISPATCH(ChunkSummary)
EPFFT_DISPATCH(ScaleChunks)
EPFFT_DISPATCH(MovingExcess)
}  // namespace epfft
#endif

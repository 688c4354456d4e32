// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/banded.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "banded.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

using V = Real<double>;
constexpr size_t kWidth = kLanes<double>;

// The recursions are too short to vectorize along a row, so each lane takes a block of its own.
void Marginals(const BandedMarginals& k) {
    const size_t n = k.n, w = k.width, pitch = w + 1;
    const Scratch<V> upper((n + w) * pitch), mean(n + w), column(w), inverse(pitch * pitch);
    const V zero = Splat<double>(0), one = Splat<double>(1);
    for (size_t first = 0; first < k.batch; first += kWidth) {
        const size_t count = std::min(kWidth, k.batch - first);
        const auto gather = [&](const Rows<const double>& values, size_t index) EPFFT_LAMBDA {
            if (!values.stride) return Splat<double>(values.data[index]);
            double lanes[kWidth];
            for (size_t j = 0; j < kWidth; ++j) lanes[j] = values[first + std::min(j, count - 1)][index];
            return hn::LoadU(Tag<double>(), lanes);
        };
        const auto scatter = [&](V value, size_t index) EPFFT_LAMBDA {
            double lanes[kWidth];
            hn::StoreU(value, Tag<double>(), lanes);
            for (size_t j = 0; j < count; ++j) k.out[first + j][index] = lanes[j];
        };

        for (size_t i = 0; i < n + w; ++i) {
            V* const row = upper + i * pitch;
            for (size_t d = 0; d <= w; ++d) row[d] = i < n ? gather(k.band, i * pitch + d) : zero;
            for (size_t d = 0; d < 2 && i < n; ++d) row[d] = row[d] + gather(k.extra, d * n + i);
            mean[i] = i < n ? gather(k.shift, i) : zero;
        }
        for (size_t i = 0; i < n; ++i) {
            V* const row = upper + i * pitch;
            row[0] = one / row[0];
            for (size_t a = 1; a <= w; ++a) {
                const V factor = row[a] * row[0];
                V* const below = row + a * pitch;
                for (size_t d = 0; a + d <= w; ++d) below[d] = below[d] - factor * row[a + d];
                mean[i + a] = mean[i + a] - factor * mean[i];
                row[a] = factor;
            }
        }

        // inverse[a * pitch + b] is A⁻¹[i + 1 + a, i + 1 + b].
        for (size_t j = 0; j < pitch * pitch; ++j) inverse[j] = zero;
        for (size_t i = n; i-- > 0;) {
            const V* const row = upper + i * pitch;
            V m = mean[i] * row[0], diagonal = row[0];
            for (size_t a = w; a-- > 0;) {
                V beside = zero;
                for (size_t b = 0; b < w; ++b) {
                    const V entry = inverse[a * pitch + b];
                    beside = beside - entry * row[b + 1];
                    inverse[(a + 1) * pitch + b + 1] = entry;
                }
                column[a] = beside;
                diagonal = diagonal - beside * row[a + 1];
                m = m - row[a + 1] * mean[i + 1 + a];
            }
            for (size_t a = 0; a < w; ++a) inverse[a + 1] = inverse[(a + 1) * pitch] = column[a];
            inverse[0] = diagonal;
            mean[i] = m;
            scatter(m, i);
            scatter(diagonal, n + i);
            scatter(column[0], 2 * n + i);
        }
    }
}

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_EXPORT(BandedMarginals, Marginals)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/screening.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "screening.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T>
void Run(const SamplePeaks<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        const T* const parts = k.samples[row];
        // With the sign cleared, floats order like integers, and NaN comes after infinity.
        const hn::RebindToSigned<Tag<T>> integers;
        auto top = hn::Zero(integers);
        ForLanes<T>(2 * k.n, [&](auto at) EPFFT_LAMBDA {
            top = hn::Max(top, hn::BitCast(integers, hn::Abs(at.Load(parts))));
        });
        const auto peak = hn::BitCast(Tag<T>(), hn::MaxOfLanes(integers, top));
        const bool finite = std::isfinite(hn::GetLane(peak));
        size_t count = 0;
        ForLanes<T>(finite ? 2 * k.n : 0, [&](auto at) EPFFT_LAMBDA {
            count += hn::CountTrue(Tag<T>(),
                                   hn::And(hn::Abs(at.Load(parts)) == peak, hn::FirstN(Tag<T>(), at.count)));
        });
        k.peak[row] = finite ? hn::GetLane(peak) : std::numeric_limits<double>::infinity();
        k.count[row] = static_cast<std::int64_t>(count);
    }
}

EPFFT_INSTANTIATE(SamplePeaks)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(SamplePeaks)
}  // namespace epfft
#endif

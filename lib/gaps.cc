// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/gaps.h"

#include <cstring>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "gaps.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// Calls body(first, count) for each run of this value in a mask.
template <class Body>
HWY_INLINE void ForRuns(const char* mask, size_t n, bool value, Body body) {
    const auto next = [&](size_t from, bool wanted) {
        const void* const found = std::memchr(mask + from, wanted, n - from);
        return found ? static_cast<size_t>(static_cast<const char*>(found) - mask) : n;
    };
    for (size_t first = next(0, value); first < n;) {
        const size_t end = next(first, !value);
        body(first, end - first);
        first = next(end, value);
    }
}

template <class T>
void Run(const FillGaps<T>& k) {
    const size_t n = k.out.n, parts = k.out.real ? 1 : 2;
    for (size_t i = 0; i < k.rows.size; ++i) {
        const size_t row = k.rows[i];
        T* const var = k.out.scalar[row];
        auto sum = Splat<T>(0);
        size_t present = 0;
        ForRuns(k.absent[row], n, false, [&](size_t first, size_t count) EPFFT_LAMBDA {
            ForLanes<T>(count, [&](auto at) EPFFT_LAMBDA { sum = sum + at.Valid(at.Load(var + first)); });
            present += count;
        });
        const T pooled = Total<T>(sum) / static_cast<T>(std::max<size_t>(present, 1));
        const T belief_var = 1 / (*k.cavity.scalar[row] + *k.site.scalar[row]);
        ForRuns(k.absent[row], n, true, [&](size_t first, size_t count) EPFFT_LAMBDA {
            const T* const shift = k.cavity.centre[row] + parts * first;
            std::fill_n(var + first, count, pooled);
            std::transform(shift, shift + parts * count, k.out.centre[row] + parts * first,
                           [&](T value) { return value * belief_var; });
        });
    }
}

template <class T>
void Run(const ClearGaps<T>& k) {
    for (size_t i = 0; i < k.rows.size; ++i) {
        ForRuns(k.absent[k.rows[i]], k.n, true, [&](size_t first, size_t count) EPFFT_LAMBDA {
            std::fill_n(k.values[k.rows[i]] + k.parts * first, k.parts * count, T(0));
        });
    }
}

template <class T>
void Run(const AdoptMoments<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        auto sum = Splat<T>(0);
        size_t total = 0;
        ForRuns(k.wanted[row], k.out.n, true, [&](size_t first, size_t count) EPFFT_LAMBDA {
            T* const mean = k.out.centre[row] + 2 * first;
            ForLanes<T>(2 * count, [&](auto at) EPFFT_LAMBDA {
                const auto found = at.Load(k.found.centre[row] + 2 * first);
                sum = sum + at.Valid(Norm(found - at.Load(mean)));
                at.Store(found, mean);
            });
            std::copy_n(k.found.scalar[row] + first, count, k.out.scalar[row] + first);
            total += count;
        });
        k.change[row] = Total<T>(sum) / static_cast<double>(std::max<size_t>(total, 1));
    }
}

EPFFT_INSTANTIATE(FillGaps)
EPFFT_INSTANTIATE(ClearGaps)
EPFFT_INSTANTIATE(AdoptMoments)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(FillGaps)
EPFFT_DISPATCH(ClearGaps)
EPFFT_DISPATCH(AdoptMoments)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/resampling.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "resampling.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

void Filter(const PolyphaseFilter& k) {
    constexpr size_t kWidth = kLanes<float>;
    const Tag<float> tag;
    const Scratch<float> re(k.n + kWidth), im(k.n + kWidth);
    ForLanes<float>(k.n, [&](auto at) EPFFT_LAMBDA {
        const auto z = at.template Load<Complex<float>>(k.samples);
        hn::Store(z.re, tag, re + at.i), hn::Store(z.im, tag, im + at.i);
    });
    size_t start = 0;
    for (size_t i = 0; i < k.count; ++i) {
        // Places mostly rise by a few samples, which saves the division.
        const auto place = static_cast<size_t>(k.places[i]);
        if (place - start * k.phases > 8 * k.phases) start = place / k.phases;
        while (place - start * k.phases >= k.phases) ++start;
        const float* const taps = k.bank + (place - start * k.phases) * k.length;
        Complex<float> sum = Zeros<Complex<float>, float>();
        ForLanes<float>(k.length, [&](auto at) EPFFT_LAMBDA {
            const Complex<float> z{at.Valid(hn::LoadU(tag, re + start + at.i)),
                                   at.Valid(hn::LoadU(tag, im + start + at.i))};
            sum = sum + at.Load(taps) * z;
        });
        k.out[2 * i] = Total<float>(sum.re), k.out[2 * i + 1] = Total<float>(sum.im);
    }
}

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_EXPORT(PolyphaseFilter, Filter)
}  // namespace epfft
#endif

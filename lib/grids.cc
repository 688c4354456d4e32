// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/grids.h"

#include "dispatch.h"
#include "gnuradio/epfft/cells.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "grids.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T, class Place>
HWY_INLINE Real<T> Term(const RoleSums<T>& k, size_t row, Place at) {
    if (!k.complex) return at.Load(k.values[row]);
    const auto value = at.template Load<Complex<T>>(k.values[row]);
    return Norm(k.minus ? value - at.template Load<Complex<T>>(k.minus[row]) : value);
}

template <class T>
void Run(const RoleSums<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t symbol = 0; symbol < k.length; ++symbol) {
            Real<T> pilots = Splat<T>(0), data = pilots;
            ForLanes<T>(k.n, [&](auto at) EPFFT_LAMBDA {
                at.i += symbol * k.n;
                const Real<T> term = at.Valid(Term(k, row, at)), role = at.Load(k.role[row]);
                pilots = pilots + hn::IfThenElseZero(role == Splat<T>(kPilot), term);
                data = data + hn::IfThenElseZero(role == Splat<T>(kData), term);
            });
            k.pilots[row * k.length + symbol] = Total<T>(pilots);
            k.data[row * k.length + symbol] = Total<T>(data);
        }
    }
}

template <class T>
void Run(const PilotSites<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        const Row<const T> interference(k.interference, row);
        ForLanes<T>(k.cells, [&](auto at) EPFFT_LAMBDA {
            const auto pilot = at.template Load<Complex<T>>(k.pilots[row]);
            const Real<T> weight = Splat<T>(1) / (Splat<T>(k.noise_var[row][0]) + at.Load(interference));
            const auto matched = at.template Load<Complex<T>>(k.received[row]) * Conj(pilot);
            at.Store(weight * matched, k.shift + 2 * row * k.cells);
            at.Store(weight * Norm(pilot), k.precision + row * k.cells);
        });
    }
}

template <class T>
void Run(const EqualizeCells<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        ForLanes<T>(k.cells, [&](auto at) EPFFT_LAMBDA {
            const auto mean = at.template Load<Complex<T>>(k.mean[row]);
            const auto matched = at.template Load<Complex<T>>(k.received[row]) * Conj(mean);
            const Real<T> weight = Splat<T>(k.scale) / (Norm(mean) + at.Load(k.var[row]));
            at.Store(weight * matched, k.out + 2 * row * k.cells);
        });
    }
}

EPFFT_INSTANTIATE(RoleSums)
EPFFT_INSTANTIATE(PilotSites)
EPFFT_INSTANTIATE(EqualizeCells)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(RoleSums)
EPFFT_DISPATCH(PilotSites)
EPFFT_DISPATCH(EqualizeCells)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/sites.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "sites.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T, class K>
struct Update {
    Matrix<T, K> precision;
    Real<T> step;
};

template <class T, class K>
HWY_INLINE Update<T, K> Match(const UpdateSites<T>& k, Matrix<T, K> cov, Matrix<T, K> cavity, Real<T> least) {
    const auto slack = Splat<T>(1 / k.stiffness), half = Splat<T>(0.5), damping = Splat<T>(k.damping);
    cov.scalar = cov.scalar + slack * cov.scalar + slack / (cavity.scalar + least);
    auto site = cov.Inverse() - cavity;
    auto spread = Splat<T>(0);
    if constexpr (!std::is_same_v<K, None>) spread = hn::Sqrt(Norm(site.skew));
    if (k.reject) return {site, hn::IfThenElseZero(site.scalar > spread, damping)};
    const auto low = hn::Max(site.scalar - spread, least), high = hn::Max(site.scalar + spread, least);
    const auto shrink = half * (high - low) / hn::IfThenElse(spread > Splat<T>(0), spread, half);
    return {{half * (high + low), shrink * site.skew}, damping};
}

template <class T, class Z, class K>
double UpdateRow(const UpdateSites<T>& k, size_t row) {
    const size_t n = k.site.n;
    const GaussianRow<T, Z, K> site(k.site, row);
    const GaussianRow<const T, Z, K> cavity(k.cavity, row), moments(k.moments, row);
    const Row<const T> floor(k.floor, row);
    auto mismatch = Splat<T>(0);

    // The two halves of an update, which a pooled site does once and n times.
    const auto move_precision = [&](auto at, Matrix<T, K> old, Update<T, K> update) EPFFT_LAMBDA {
        const auto moved = old + (update.precision - old).Times(update.step);
        at.Store(moved.scalar, site.scalar.data);
        at.Store(moved.skew, site.skew.data);
    };
    const auto move_shift = [&](auto at, Matrix<T, K> belief_cov, Matrix<T, K> matched, Real<T> step,
                                Real<T> weight) EPFFT_LAMBDA {
        const Z old = site.Centre(at), seen = cavity.Centre(at), mean = moments.Centre(at);
        mismatch = mismatch + at.Valid(weight * Norm(mean - belief_cov(old + seen)));
        at.Store(old + step * (matched(mean) - seen - old), site.centre);
    };

    if (site.scalar.pooled) {
        Matrix<T, K> sum{Splat<T>(0), Zeros<K, T>()};
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            sum = sum + moments.Spread(at).Times(at.Valid(Splat<T>(1.0 / n)));
        });
        sum.scalar = hn::SumOfLanes(Tag<T>(), sum.scalar);
        if constexpr (!std::is_same_v<K, None>) {
            sum.skew = {hn::SumOfLanes(Tag<T>(), sum.skew.re), hn::SumOfLanes(Tag<T>(), sum.skew.im)};
        }
        const At<T, false> first{0, 1};
        const auto old = site.Spread(first), seen = cavity.Spread(first);
        const auto least = first.Load(floor), weight = seen.scalar + least;
        const auto update = Match(k, sum, seen, least);
        const auto belief_cov = (old + seen).Inverse(), matched = update.precision + seen;
        ForLanes<T>(n,
                    [&](auto at) EPFFT_LAMBDA { move_shift(at, belief_cov, matched, update.step, weight); });
        move_precision(first, old, update);
    } else {
        ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
            const auto old = site.Spread(at), seen = cavity.Spread(at);
            const auto least = at.Load(floor);
            const auto update = Match(k, moments.Spread(at), seen, least);
            move_shift(at, (old + seen).Inverse(), update.precision + seen, update.step, seen.scalar + least);
            move_precision(at, old, update);
        });
    }
    return static_cast<double>(Total<T>(mismatch)) / n;
}

template <class T>
void Run(const UpdateSites<T>& k) {
    WithForm<T>(k.site.real, bool(k.site.skew), [&](auto form) EPFFT_LAMBDA {
        using F = decltype(form);
        for (size_t i = 0; i < k.rows.size; ++i)
            k.mismatch[i] = UpdateRow<T, typename F::Z, typename F::K>(k, k.rows[i]);
    });
}

EPFFT_INSTANTIATE(UpdateSites)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(UpdateSites)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/repair.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "repair.cc"
#include <hwy/foreach_target.h>

#include "normal-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// The choice among the terms from `first` to `stop`. `kept` has room for a vector for each.
template <class T>
struct Choice {
    Complex<T> nearest, mean;
    Real<T> doubt, likelihood, count;

    HWY_INLINE Choice(const SentMoments<T>& k, size_t first, size_t stop, Complex<T> cell, Complex<T> gain,
                      Real<T> role, Real<T> sharp, T* kept) {
        const auto zero = Splat<T>(0), one = Splat<T>(1), far = Splat<T>(std::numeric_limits<T>::infinity());
        auto least = Splat<T>(std::numeric_limits<T>::max());
        nearest = {zero, zero};
        count = zero;
        for (size_t m = first; m < stop; ++m) {
            const auto term = Broadcast<Complex<T>, T>(k.terms, m);
            const auto allowed = role == Splat<T>(k.owners[m]);
            const auto distance = Choose(allowed, Norm(cell - gain * term), far);
            hn::Store(distance, Tag<T>(), kept + m * kLanes<T>);
            nearest = Choose(distance < least, term, nearest);
            least = hn::Min(least, distance);
            count = count + hn::IfThenElseZero(allowed, one);
        }

        // Moments about the nearest term keep a small variance exact.
        auto mass = zero, square = zero;
        Complex<T> sum{zero, zero};
        for (size_t m = first; m < stop; ++m) {
            const auto weight = Decay<T>((least - hn::Load(Tag<T>(), kept + m * kLanes<T>)) * sharp);
            const auto away = Broadcast<Complex<T>, T>(k.terms, m) - nearest;
            mass = mass + weight;
            sum = sum + weight * away;
            square = square + weight * Norm(away);
        }
        mass = hn::Max(mass, one);
        const auto scale = one / mass;
        mean = nearest + scale * sum;
        doubt = hn::Max(scale * (square - scale * Norm(sum)), zero);
        likelihood = mass / hn::Max(count, one);
    }
};

template <class T>
void Run(const SentMoments<T>& k) {
    const auto zero = Splat<T>(0), one = Splat<T>(1);
    const Scratch<T> kept(k.count * kLanes<T>);
    for (size_t i = 0; i < k.rows.size; ++i) {
        const size_t row = k.rows[i];
        const auto var = Splat<T>(1 / k.cavity.scalar[row][0]);
        const Row<const T> offset(k.offset, row);
        ForLanes<T>(k.out.n, [&](auto at) EPFFT_LAMBDA {
            const auto seen = var * at.template Load<Complex<T>>(k.cavity.centre[row]);
            const auto cell = seen - at.template Load<Complex<T>>(offset);
            const auto gain = at.template Load<Complex<T>>(k.gain[row]);
            const auto spread = at.Load(k.spread[row]), role = at.Load(k.role[row]),
                       sharp = one / (var + spread);
            const Choice<T> first(k, 0, k.split, cell, gain, role, sharp, kept);
            const Choice<T> second(k, k.split, k.count, cell, gain, role, sharp, kept);
            const auto known = Choose(first.count + second.count > zero, Complex<T>{zero, zero},
                                      at.template Load<Complex<T>>(k.known[row]));
            const auto mean = known + first.mean + second.mean;
            const auto doubt = first.doubt + second.doubt;
            at.Store(mean, k.symbols.centre[row]);
            at.Store(doubt, k.symbols.scalar[row]);

            const auto least = Norm(cell - gain * (known + first.nearest + second.nearest));
            const auto density =
                Decay<T>(hn::Neg(least * sharp)) * first.likelihood * second.likelihood * sharp;
            const auto odds = at.Load(k.odds[row]);
            const auto inlier = density / (density + odds), outlier = odds / (density + odds);
            const auto share = var * sharp;
            const auto step = share * (gain * mean - cell);
            const auto within = share * (share * Norm(gain) * doubt + spread) + outlier * Norm(step);
            at.Store(seen + inlier * step, k.out.centre[row]);
            at.Store(outlier * var + inlier * within, k.out.scalar[row]);
        });
    }
}

// Of a unit Gaussian beyond `room`: its chance to be there, and the mean and variance of its excess.
template <class T>
struct Beyond {
    Real<T> tail, mean, var;

    HWY_INLINE explicit Beyond(Real<T> room) {
        const auto bell = Decay<T>(Splat<T>(-0.5) * room * room),
                   lesser = bell * ScaledTail<T>(hn::Abs(room));
        tail = Choose(room > Splat<T>(0), lesser, Splat<T>(1) - lesser);
        const auto mirrored = Splat<T>(kBellPeak) * bell - hn::Abs(room) * lesser;
        mean = mirrored - hn::Min(room, Splat<T>(0));
        var = tail - mirrored * (hn::Abs(room) + mirrored);
    }
};

template <class T>
void Run(const LimiterExcess<T>& k) {
    for (size_t row = 0; row < k.batch; ++row) {
        const T rail_var = k.model[row][0] / 2;
        const auto deviation = Splat<T>(std::sqrt(rail_var)), scale = Splat<T>(1) / deviation;
        const auto limit = Splat<T>(k.model[row][1]);
        T* const means = k.means + 4 * k.n * row;
        auto var = Splat<T>(0), chance = Splat<T>(0);
        ForLanes<T>(2 * k.n, [&](auto at) EPFFT_LAMBDA {
            const auto part = at.Load(k.mean[row]);
            const Beyond<T> high((limit - part) * scale), low((limit + part) * scale);
            at.Store((high.mean - low.mean) * deviation, means);
            at.Store(high.tail - low.tail, means + 2 * k.n);
            var =
                var + at.Valid(hn::Max(high.var + low.var + Splat<T>(2) * high.mean * low.mean, Splat<T>(0)));
            chance = chance + at.Valid(high.tail + low.tail);
        });
        k.sums[2 * row] = static_cast<double>(Total<T>(var) * rail_var) / k.n;
        k.sums[2 * row + 1] = static_cast<double>(Total<T>(chance)) / (2 * k.n);
    }
}

EPFFT_INSTANTIATE(SentMoments)
EPFFT_INSTANTIATE(LimiterExcess)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(SentMoments)
EPFFT_DISPATCH(LimiterExcess)
}  // namespace epfft
#endif

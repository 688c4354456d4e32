// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/damage.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "damage.cc"
#include <hwy/foreach_target.h>

#include "normal-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

template <class T>
struct Score {
    Real<T> exponent, factor, slope, curvature, kept;  // kept is 1 - curvature, with digits of its own
};

// As _FAR and _FAR_SERIES in kernels/damage.py.
constexpr double kFar = 8;
constexpr double kFarSeries[] = {-89782, 6354, -518, 50, -6, 1, 0};

template <class T>
HWY_INLINE Real<T> Kept(Real<T> a, Real<T> curvature) {
    const auto far = a < Splat<T>(-kFar);
    const auto near = Splat<T>(1) - curvature;
    if (hn::AllFalse(Tag<T>(), far)) return near;
    const auto u = Splat<T>(1) / (a * a);
    auto sum = Splat<T>(0);
    for (const double term : kFarSeries) sum = hn::MulAdd(sum, u, Splat<T>(term));
    return Choose(far, sum, near);
}

// `scale` is 1 over the deviation.
template <class T>
HWY_INLINE Score<T> RailScore(Real<T> error, Real<T> side, Real<T> scale) {
    const auto zero = Splat<T>(0), one = Splat<T>(1), peak = Splat<T>(kBellPeak);
    const auto plain = error * scale, exponent = Splat<T>(-0.5) * plain * plain;
    const auto inside = side == zero;
    if (hn::AllTrue(Tag<T>(), inside)) return {exponent, peak * scale, plain, one, zero};
    const auto a = hn::Neg(side * plain), tail = ScaledTail<T>(hn::Abs(a));
    const auto beyond = a > zero;
    const auto bell = Choose(beyond, Decay<T>(exponent), one);
    const auto factor = Choose(beyond, one - bell * tail, tail), slope = peak * bell / factor;
    const auto curvature = Choose(inside, one, hn::Min(hn::Max(slope * (slope + a), zero), one));
    return {hn::IfThenZeroElse(beyond, exponent), Choose(inside, peak * scale, factor),
            Choose(inside, plain, side * slope), curvature, Kept<T>(a, curvature)};
}

// What a sample says of z if `added` is the variance on top of it.
template <class T>
struct Component {
    Real<T> exponent, factor, within, slopes, curvatures;
    Complex<T> step;

    HWY_INLINE Component(Complex<T> error, Complex<T> side, Real<T> var, Real<T> added, Real<T> scale) {
        const auto half = Splat<T>(0.5), gain = half * var * scale;
        const auto re = RailScore<T>(error.re, side.re, scale), im = RailScore<T>(error.im, side.im, scale);
        exponent = re.exponent + im.exponent;
        factor = re.factor * im.factor;
        slopes = re.slope * re.slope + im.slope * im.slope;
        curvatures = re.curvature + im.curvature;
        step = {gain * re.slope, gain * im.slope};
        within = gain * scale * (added + var * half * (re.kept + im.kept));
    }
};

template <class T>
void Run(const DamagedMoments<T>& k) {
    const auto zero = Splat<T>(0), one = Splat<T>(1);
    for (size_t i = 0; i < k.rows.size; ++i) {
        const size_t row = k.rows[i];
        const GaussianRow<const T, Complex<T>, None> cavity(k.cavity, row);
        const T *const noise = k.noise[row], *const rails = k.rails[row];
        const auto quiet = Splat<T>(noise[0]), loud = Splat<T>(noise[0] + noise[2]);
        const auto log_odds = Splat<T>(std::log(noise[1] / (1 - noise[1])));
        Real<T> var = zero, quiet_scale = zero, loud_scale = zero;
        Real<T> sums[] = {zero, zero, zero, zero, zero, zero};
        const auto side_of = [&](Real<T> value, const T* limits) EPFFT_LAMBDA {
            return hn::IfThenElseZero(value >= Splat<T>(limits[1]), one) -
                   hn::IfThenElseZero(value <= Splat<T>(limits[0]), one);
        };
        ForLanes<T>(k.out.n, [&](auto at) EPFFT_LAMBDA {
            if (at.i == 0 || !cavity.scalar.pooled) {
                var = one / cavity.Spread(at).scalar;
                quiet_scale = hn::Sqrt(Splat<T>(2) / (var + quiet));
                loud_scale = hn::Sqrt(Splat<T>(2) / (var + loud));
            }
            const auto mean = var * cavity.Centre(at),
                       received = at.template Load<Complex<T>>(k.received[row]);
            const auto present = hn::And(received.re == received.re, received.im == received.im);
            const auto error = Choose(present, received - mean, Complex<T>{zero, zero});
            const Complex<T> side{side_of(received.re, rails), side_of(received.im, rails + 2)};
            const Component<T> plain(error, side, var, quiet, quiet_scale),
                hit(error, side, var, loud, loud_scale);

            const auto lead = hit.exponent - plain.exponent + log_odds,
                       lesser = Decay<T>(hn::Neg(hn::Abs(lead)));
            auto of_plain = plain.factor * Choose(lead > zero, lesser, one);
            auto of_hit = hit.factor * Choose(lead > zero, one, lesser);
            const auto scale = hn::IfThenElseZero(present, one / (of_plain + of_hit));
            of_plain = of_plain * scale;
            of_hit = of_hit * scale;
            const auto spread =
                of_plain * plain.within + of_hit * (hit.within + of_plain * Norm(hit.step - plain.step));
            at.Store(mean + of_plain * plain.step + of_hit * hit.step, k.out.centre[row]);
            at.Store(Choose(present, spread, var), k.out.scalar[row]);

            const auto add = [&](Real<T>* to, Real<T> weight, const Component<T>& part) EPFFT_LAMBDA {
                to[0] = to[0] + weight;
                to[1] = to[1] + weight * part.slopes;
                to[2] = to[2] + weight * part.curvatures;
            };
            add(sums, at.Valid(of_plain), plain);
            add(sums + 3, at.Valid(of_hit), hit);
        });
        for (size_t j = 0; j < 6; ++j) k.sums[6 * i + j] = Total<T>(sums[j]);
    }
}

EPFFT_INSTANTIATE(DamagedMoments)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(DamagedMoments)
}  // namespace epfft
#endif

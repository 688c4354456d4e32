// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/points.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "points.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// The log probability of each point for one vector of symbols, kept in `metrics`.
template <class T, class Z, class K>
class Scorer {
  public:
    Scorer(const Demapping<T>& k, size_t row, T* metrics)
        : k_(k), cavity_(k.cavity, row), log_prior_(k.log_prior[row]), metrics_(metrics) {}

    HWY_INLINE Z Point(size_t m) const { return Broadcast<Z, T>(k_.points, m); }
    HWY_INLINE Real<T> operator[](size_t m) const { return hn::Load(Tag<T>(), metrics_ + m * kLanes<T>); }

    // Scores all points, and returns the best score. visit(m, mask) marks the lanes where m leads so far.
    template <class Place, class Visit>
    HWY_INLINE Real<T> Score(Place at, Visit visit) const {
        const double weight = std::is_same_v<Z, Real<T>> ? 0.5 : 1.0;
        const Z shift = Splat<T>(2 * weight) * cavity_.Centre(at);
        const auto precision = cavity_.Spread(at).Times(Splat<T>(weight));
        auto best = Splat<T>(-std::numeric_limits<double>::infinity());
        for (size_t m = 0; m < k_.count; ++m) {
            auto metric = Dot(shift - precision(Point(m)), Point(m));
            if (log_prior_) metric = metric + at.Load(log_prior_ + m * k_.cavity.n);
            hn::Store(metric, Tag<T>(), metrics_ + m * kLanes<T>);
            visit(m, metric > best);
            best = hn::Max(best, metric);
        }
        return best;
    }

  private:
    const Demapping<T>& k_;
    GaussianRow<const T, Z, K> cavity_;
    const T* log_prior_;
    T* metrics_;
};

// Calls body(scorer, row, place) all over the rows that row_of(i) names for i < count.
template <class T, class RowOf, class Body>
HWY_INLINE void ForScorers(const Demapping<T>& k, size_t count, RowOf row_of, Body body) {
    const Scratch<T> metrics(k.count * kLanes<T>);
    WithForm<T>(k.cavity.real, bool(k.cavity.skew), [&](auto form) HWY_ATTR {
        using F = decltype(form);
        for (size_t i = 0; i < count; ++i) {
            const size_t row = row_of(i);
            const Scorer<T, typename F::Z, typename F::K> scorer(k, row, metrics);
            ForLanes<T>(k.cavity.n, [&](auto at) EPFFT_LAMBDA { body(scorer, row, at); });
        }
    });
}

size_t Itself(size_t row) { return row; }

// Moments are taken about the best point, so that a tiny variance keeps its digits.
template <class T>
void Run(const PointMoments<T>& k) {
    ForScorers<T>(
        k, k.rows.size, [&](size_t i) { return k.rows[i]; },
        [&](const auto& scorer, size_t row, auto at) EPFFT_LAMBDA {
            auto centre = scorer.Point(0);
            using Z = decltype(centre);
            const auto best = scorer.Score(at, [&](size_t m, auto leads) EPFFT_LAMBDA {
                centre = Choose(leads, scorer.Point(m), centre);
            });
            auto total = Splat<T>(0), power = total;
            Z first = Zeros<Z, T>(), square = first;
            for (size_t m = 0; m < k.count; ++m) {
                const auto weight = Decay<T>(scorer[m] - best);
                const Z offset = scorer.Point(m) - centre, weighted = weight * offset;
                total = total + weight;
                first = first + weighted;
                power = power + Dot(weighted, offset);
                square = square + weighted * offset;
            }
            const auto share = Splat<T>(1) / total;
            first = share * first;
            at.Store(centre + first, k.out.centre[row]);
            at.Store(share * power - Norm(first), k.out.scalar[row]);
            if (k.out.skew) at.Store(share * square - first * first, k.out.skew[row]);
        });
}

// The mean and variance, as `re` and `im`, of levels x with log probabilities shift x - curvature x².
template <class T>
HWY_INLINE Complex<T> AlongAxis(const T* levels, size_t count, Real<T> shift, Real<T> curvature) {
    const auto one = Splat<T>(1);
    if (count == 2) {
        const auto low = Splat<T>(levels[0]), high = Splat<T>(levels[1]), gap = high - low;
        const auto lead = gap * (shift - curvature * (high + low));
        const auto odds = Decay<T>(hn::Neg(hn::Abs(lead))), share = one / (one + odds),
                   move = odds * share * gap;
        return {hn::IfThenElse(lead > Splat<T>(0), high - move, low + move), move * share * gap};
    }
    auto centre = Splat<T>(levels[0]), best = centre * (shift - curvature * centre);
    for (size_t m = 1; m < count; ++m) {
        const auto x = Splat<T>(levels[m]), metric = x * (shift - curvature * x);
        centre = hn::IfThenElse(metric > best, x, centre);
        best = hn::Max(best, metric);
    }
    auto total = Splat<T>(0), first = total, power = total;
    for (size_t m = 0; m < count; ++m) {
        const auto x = Splat<T>(levels[m]), offset = x - centre;
        const auto weight = Decay<T>(hn::Min(offset * (shift - curvature * (x + centre)), one));
        total = total + weight;
        first = first + weight * offset;
        power = power + weight * offset * offset;
    }
    const auto share = one / total;
    first = first * share;
    return {centre + first, power * share - first * first};
}

template <class T>
void Run(const AxisMoments<T>& k) {
    const T* levels = k.points;
    const size_t count = k.count;
    for (size_t i = 0; i < k.rows.size; ++i) {
        const size_t row = k.rows[i];
        const T* shift = k.cavity.centre[row];
        const Row<const T> precision(k.cavity.scalar, row);
        T *mean = k.out.centre[row], *var = k.out.scalar[row];
        if (k.cavity.real) {
            ForLanes<T>(k.cavity.n, [&](auto at) EPFFT_LAMBDA {
                const auto x = AlongAxis(levels, count, at.Load(shift), Splat<T>(0.5) * at.Load(precision));
                at.Store(x.re, mean);
                at.Store(x.im, var);
            });
        } else {
            ForLanes<T>(k.cavity.n, [&](auto at) EPFFT_LAMBDA {
                const auto z = Splat<T>(2) * at.template Load<Complex<T>>(shift);
                const auto curvature = at.Load(precision);
                const auto x = AlongAxis(levels, count, z.re, curvature),
                           y = AlongAxis(levels, count, z.im, curvature);
                at.Store(Complex<T>{x.re, y.re}, mean);
                at.Store(x.im + y.im, var);
            });
        }
    }
}

template <class T>
void Run(const PointDecisions<T>& k) {
    ForScorers<T>(k, k.batch, Itself, [&](const auto& scorer, size_t row, auto at) EPFFT_LAMBDA {
        auto index = Splat<T>(0);
        scorer.Score(at, [&](size_t m, auto leads) EPFFT_LAMBDA {
            index = hn::IfThenElse(leads, Splat<T>(static_cast<int>(m)), index);
        });
        T lanes[kLanes<T>];
        hn::StoreU(index, Tag<T>(), lanes);
        for (size_t j = 0; j < at.count; ++j)
            k.out[row * k.cavity.n + at.i + j] = static_cast<std::int32_t>(lanes[j]);
    });
}

// Each of a bit's two sums is taken about its own largest term, so that large LLRs stay exact.
template <class T, class Metrics>
HWY_INLINE Real<T> BitLlr(const Metrics& metrics, size_t count, size_t mask) {
    if (count == 2) return metrics[1] - metrics[0];
    auto best0 = metrics[0], best1 = metrics[mask], sum0 = Splat<T>(0), sum1 = sum0;
    for (size_t m = 1; m < count; ++m) {
        if (m & mask)
            best1 = hn::Max(best1, metrics[m]);
        else
            best0 = hn::Max(best0, metrics[m]);
    }
    for (size_t m = 0; m < count; ++m) {
        if (m & mask)
            sum1 = sum1 + Decay<T>(metrics[m] - best1);
        else
            sum0 = sum0 + Decay<T>(metrics[m] - best0);
    }
    return best1 - best0 + hn::Log(Tag<T>(), sum1 / sum0);
}

template <class T>
void Run(const PointLlrs<T>& k) {
    ForScorers<T>(k, k.batch, Itself, [&](const auto& scorer, size_t row, auto at) EPFFT_LAMBDA {
        scorer.Score(at, [](size_t, auto) EPFFT_LAMBDA {});
        T* out = k.out + (row * k.cavity.n + at.i) * k.bits;
        for (size_t bit = 0; bit < k.bits; ++bit) {
            T lanes[kLanes<T>];
            hn::StoreU(BitLlr<T>(scorer, k.count, size_t{1} << (k.bits - 1 - bit)), Tag<T>(), lanes);
            for (size_t j = 0; j < at.count; ++j) out[j * k.bits + bit] = lanes[j];
        }
    });
}

EPFFT_INSTANTIATE(PointMoments)
EPFFT_INSTANTIATE(AxisMoments)
EPFFT_INSTANTIATE(PointDecisions)
EPFFT_INSTANTIATE(PointLlrs)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(PointMoments)
EPFFT_DISPATCH(AxisMoments)
EPFFT_DISPATCH(PointDecisions)
EPFFT_DISPATCH(PointLlrs)
}  // namespace epfft
#endif

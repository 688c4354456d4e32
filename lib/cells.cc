// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/cells.h"

#include <complex>
#include <numeric>
#include <vector>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cells.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

constexpr double kNever = -std::numeric_limits<double>::infinity();
// A variance may be the difference of terms so many times its size. Those are good to some tens of rounding
// errors, which leaves it three digits in single precision, and ten in double.
template <class T>
constexpr double kCancellation = sizeof(T) == 4 ? 100 : 1e4;

// One symbol that a cell may hold. Its weight is exp(exponent) * noise_var * precision.
template <class T>
struct Hypothesis {
    Real<T> precision, size, misfit, exponent;
    Complex<T> pull;  // conj(symbol) * error
};

// The points in rings of equal energy, which leave errors of one variance. Also the memory of `SumOut`.
template <class T>
struct Rings {
    struct Ring {
        T size;
        std::vector<size_t> points;
    };
    std::vector<Ring> rings;
    const Scratch<Real<T>> precisions, misfits;

    explicit Rings(const Cells<T>& cells) : precisions(cells.count), misfits(cells.count) {
        const auto size = [&](size_t m) {
            return std::norm(std::complex<T>(cells.points[2 * m], cells.points[2 * m + 1]));
        };
        std::vector<size_t> order(cells.count);
        std::iota(order.begin(), order.end(), size_t{0});
        std::stable_sort(order.begin(), order.end(), [&](size_t a, size_t b) { return size(a) < size(b); });
        for (const size_t m : order) {
            if (rings.empty() || size(m) > rings.back().size * kRounding) rings.push_back({size(m), {}});
            rings.back().points.push_back(m);
        }
    }

  private:
    static constexpr T kRounding = 1 + 4 * std::numeric_limits<T>::epsilon();
};

// A vector of cells.
template <class T>
struct Cell {
    Real<T> var, noise_var, role;
    Complex<T> mean, received;

    template <class Place>
    HWY_INLINE Cell(const Cells<T>& k, size_t row, Place at, Complex<T> centre, Real<T> variance)
        : var(variance),
          noise_var(Splat<T>(k.noise_var[row][0]) + at.Load(Row<const T>(k.interference, row))),
          role(at.Load(k.role[row])),
          mean(centre),
          received(at.template Load<Complex<T>>(k.received[row])) {}

    template <class Place>
    static HWY_INLINE Cell OfCavity(const Cells<T>& k, size_t row, Place at) {
        const Real<T> var = Splat<T>(1) / at.Load(Row<const T>(k.cavity.scalar, row));
        return Cell(k, row, at, var * at.template Load<Complex<T>>(k.cavity.centre[row]), var);
    }

    HWY_INLINE auto IsData() const { return role == Splat<T>(kData); }

    HWY_INLINE Real<T> Precision(Real<T> size) const { return Splat<T>(1) / (noise_var + var * size); }
    HWY_INLINE Complex<T> Error(Complex<T> symbol) const { return received - mean * symbol; }

    HWY_INLINE Hypothesis<T> Suppose(Complex<T> symbol, Real<T> log_prior) const {
        const Complex<T> error = Error(symbol);
        const Real<T> size = Norm(symbol), precision = Precision(size), misfit = precision * Norm(error);
        return {precision, size, misfit, log_prior - misfit, Conj(symbol) * error};
    }
};

// Weighted sums over the hypotheses. A weight is relative to exp(best).
template <class T>
struct Sums {
    Real<T> best, total, share, seen, square, energy, misfit, vacant;
    Complex<T> pull;

    // Takes hypotheses of one size: the sums of their odds, and of those times their misfits and pulls.
    HWY_INLINE Real<T> Add(const Cell<T>& cell, Real<T> precision, Real<T> size, Real<T> odds,
                           Real<T> misfits, Complex<T> pulls) {
        const Real<T> part = precision * cell.noise_var, weight = odds * part, shared = weight * part;
        const Real<T> scale = part * precision, error = scale * misfits;
        total = total + weight, share = share + shared, energy = energy + shared * size;
        seen = seen + error, square = square + error * size, misfit = misfit + part * misfits;
        pull = pull + scale * pulls;
        return weight;
    }
    HWY_INLINE Real<T> Add(const Cell<T>& cell, const Hypothesis<T>& h, Real<T> odds) {
        return Add(cell, h.precision, h.size, odds, odds * h.misfit, odds * h.pull);
    }
};

template <class T, class Place>
HWY_INLINE Real<T> LogPrior(const Cells<T>& k, size_t row, size_t point, Place at) {
    return k.log_prior ? at.Load(k.log_prior[row] + point * k.cavity.n) : Splat<T>(0);
}

// Fills the rings' precisions and the points' misfits, and returns the largest exponent.
template <class T, class Place>
HWY_INLINE Real<T> TryPoints(const Cells<T>& cells, size_t row, Place at, const Cell<T>& cell,
                             const Rings<T>& all) {
    Real<T> best = Splat<T>(kNever);
    for (size_t r = 0; r < all.rings.size(); ++r) {
        const Real<T> precision = all.precisions[r] = cell.Precision(Splat<T>(all.rings[r].size));
        for (const size_t m : all.rings[r].points) {
            const Real<T> misfit = precision * Norm(cell.Error(Broadcast<Complex<T>>(cells.points, m)));
            all.misfits[m] = misfit;
            best = hn::Max(best, LogPrior(cells, row, m, at) - misfit);
        }
    }
    return best;
}

// Adds the points that were tried, with odds relative to exp(level).
template <class T, class Place>
HWY_INLINE void AddPoints(const Cells<T>& cells, size_t row, Place at, const Cell<T>& cell,
                          const Rings<T>& all, Real<T> level, Sums<T>& sums) {
    for (size_t r = 0; r < all.rings.size(); ++r) {
        Real<T> total = Splat<T>(0), misfits = total;
        Complex<T> symbols{total, total};
        for (const size_t m : all.rings[r].points) {
            const Real<T> misfit = all.misfits[m],
                          odds = Decay<T>(LogPrior(cells, row, m, at) - misfit - level);
            total = total + odds, misfits = misfits + odds * misfit;
            symbols = symbols + odds * Broadcast<Complex<T>>(cells.points, m);
        }
        const Real<T> size = Splat<T>(all.rings[r].size);
        sums.Add(cell, all.precisions[r], size, total, misfits,
                 Conj(symbols) * cell.received - (total * size) * cell.mean);
    }
}

// Sums the symbol out of a vector of cells. kPair is for two points and no vacancy, which need one
// exponential and no memory.
template <bool kPair, class T, class Place>
HWY_INLINE Sums<T> SumOut(const Cells<T>& cells, size_t row, Place at, const Cell<T>& cell,
                          [[maybe_unused]] double log_vacancy, [[maybe_unused]] const Rings<T>& all) {
    using Z = Complex<T>;
    const Real<T> zero = Splat<T>(0), one = Splat<T>(1);
    const Z pilot = at.template Load<Z>(cells.pilots[row]);
    const auto data = cell.IsData();
    Sums<T> sums{zero, zero, zero, zero, zero, zero, zero, zero, {zero, zero}};
    if (hn::AllFalse(Tag<T>(), data)) {
        const Hypothesis<T> known = cell.Suppose(pilot, zero);
        sums.best = known.exponent;
        sums.Add(cell, known, one);
    } else if constexpr (kPair) {
        const auto point = [&](size_t m) EPFFT_LAMBDA {
            return cell.Suppose(Choose(data, Broadcast<Z>(cells.points, m), pilot),
                                LogPrior(cells, row, m, at));
        };
        const Hypothesis<T> first = point(0), second = point(1);
        const Real<T> lead = first.exponent - second.exponent, odds = Decay<T>(hn::Neg(hn::Abs(lead)));
        sums.best = hn::Max(first.exponent, second.exponent);
        sums.Add(cell, first, Choose(lead > zero, one, odds));
        sums.Add(cell, second, Choose(lead > zero, odds, one));
    } else {
        Real<T> likeliest = LogPrior(cells, row, 0, at);
        for (size_t m = 1; cells.log_prior && m < cells.count; ++m)
            likeliest = hn::Max(likeliest, LogPrior(cells, row, m, at));
        const Real<T> best = TryPoints(cells, row, at, cell, all);
        // One more hypothesis: a data cell is empty, and any other holds its pilot and none of the points.
        const Hypothesis<T> other = cell.Suppose(Choose(data, Z{zero, zero}, pilot),
                                                 hn::IfThenElseZero(data, likeliest + Splat<T>(log_vacancy)));
        sums.best = Choose(data, hn::Max(best, other.exponent), other.exponent);
        sums.vacant = sums.Add(cell, other, Decay<T>(other.exponent - sums.best));
        AddPoints(cells, row, at, cell, all, Choose(data, sums.best, Splat<T>(-kNever)), sums);
    }
    return sums;
}

// The variance of the pull, from sums that `scale` normalizes. It is 0 but for a data cell.
template <class T, class Place>
HWY_INLINE Real<T> Spread(const Cells<T>& cells, size_t row, Place at, const Cell<T>& cell,
                          const Sums<T>& sums, Real<T> scale) {
    const Complex<T> pull = scale * sums.pull;
    const Real<T> square = hn::IfThenElseZero(cell.IsData(), scale * sums.square);
    const Real<T> rough = hn::Max(square - Norm(pull), Splat<T>(0));
    const Real<T> kept = scale * sums.share + cell.var * rough;
    if (hn::AllFalse(Tag<T>(), cell.var * square > Splat<T>(kCancellation<T>) * kept)) return rough;
    // The symbol is certain and the noise far below the cavity's variance: sum again, about the mean.
    Real<T> sum = sums.vacant * Norm(pull);
    for (size_t m = 0; m < cells.count; ++m) {
        const auto h = cell.Suppose(Broadcast<Complex<T>>(cells.points, m), LogPrior(cells, row, m, at));
        const Real<T> odds = Decay<T>(hn::Min(h.exponent - sums.best, Splat<T>(1)));
        sum = sum + odds * h.precision * cell.noise_var * Norm(h.precision * h.pull - pull);
    }
    return hn::IfThenElseZero(cell.IsData(), scale * sum);
}

template <bool kPair, class T>
double MatchRow(const CellMoments<T>& k, size_t row, const Rings<T>& all) {
    const Cells<T>& cells = k.cells;
    const Real<T> zero = Splat<T>(0), one = Splat<T>(1);
    Real<T> total_seen = zero, total_share = zero;
    ForLanes<T>(cells.cavity.n, [&](auto at) EPFFT_LAMBDA {
        const auto cell = Cell<T>::OfCavity(cells, row, at);
        const Sums<T> sums = SumOut<kPair>(cells, row, at, cell, kNever, all);
        const auto used = cell.role != Splat<T>(kUnused);
        const Real<T> scale = hn::IfThenElseZero(used, one / sums.total), share = scale * sums.share;
        const Complex<T> pull = scale * sums.pull;
        const Real<T> spread = Spread(cells, row, at, cell, sums, scale);
        at.Store(cell.mean + cell.var * pull, k.out.centre[row]);
        at.Store(cell.var * Choose(used, share + cell.var * spread, one), k.out.scalar[row]);
        total_seen = total_seen + at.Valid(scale * sums.seen);
        total_share =
            total_share +
            at.Valid(cells.interference ? share * Splat<T>(cells.noise_var[row][0]) / cell.noise_var : share);
    });
    const double share = Total<T>(total_share);
    return share > 0 ? Total<T>(total_seen) / share * cells.noise_var[row][0] : 1;
}

template <class T>
void UpdateSymbol(const CellSites<T>& k, size_t row, size_t symbol, double log_vacancy, const Rings<T>& all) {
    using Z = Complex<T>;
    const Cells<T>& cells = k.cells;
    const size_t n = cells.cavity.n / k.length, first = row * cells.cavity.n;
    const Real<T> zero = Splat<T>(0), one = Splat<T>(1), damping = Splat<T>(k.damping);
    const Real<T> least = Splat<T>(std::numeric_limits<T>::epsilon() * 100);
    Real<T> totals[CellSites<T>::kSums];
    for (auto& total : totals) total = zero;
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const Real<T> position = at.Load(k.position);
        at.i += symbol * n;
        const Z mean = at.template Load<Z>(cells.cavity.centre[row]);
        const Z old_shift = at.template Load<Z>(k.sites.centre[row]);
        const Real<T> var = at.Load(cells.cavity.scalar[row]), old_precision = at.Load(k.sites.scalar[row]);
        const Real<T> wide = var / hn::Max(one - var * old_precision, least), power = Norm(mean);
        const Cell<T> cell(cells, row, at, mean - wide * (old_shift - old_precision * mean),
                           wide + power * Splat<T>(k.turn_var[row][symbol]));
        const Sums<T> sums = SumOut<false>(cells, row, at, cell, log_vacancy, all);

        const auto data = cell.IsData(), used = cell.role != Splat<T>(kUnused);
        const Real<T> scale = one / sums.total, clarity = one / cell.noise_var;
        const Real<T> share = scale * sums.share, misfit = scale * sums.misfit;
        const Z pull = scale * sums.pull;
        const Real<T> spread = Spread(cells, row, at, cell, sums, scale);
        const Real<T> level = hn::Max(Splat<T>(k.gate), Splat<T>(k.reach) * power * share * clarity);
        const Real<T> vague = cell.var / hn::Max(cell.noise_var, Splat<T>(k.reach / 4) * power);
        const Real<T> gate = hn::Min(hn::Max(Splat<T>(2) - hn::Max(misfit / level, vague), zero), one);
        const Real<T> weight =
            Choose(data, gate * Splat<T>(k.trust[row][symbol]),
                   hn::IfThenElseZero(used, Splat<T>(k.gate) / hn::Max(misfit, Splat<T>(k.gate))));
        const Real<T> curvature =
            hn::Max(scale * sums.energy * clarity - spread, zero) / (share + cell.var * spread);
        const Real<T> precision = old_precision + damping * (weight * curvature - old_precision);
        const Z shift =
            old_shift + damping * (weight * (curvature * (cell.mean + cell.var * pull) + pull) - old_shift);
        at.Store(shift, k.shift + 2 * first);
        at.Store(precision, k.precision + first);
        if (k.evidence) {
            const Real<T> evidence = hn::Log(Tag<T>(), sums.total * clarity) + sums.best;
            at.Store(hn::IfThenElseZero(used, evidence), k.score + first);
        } else {
            at.Store(hn::IfThenElseZero(used, misfit * cell.noise_var), k.score + first);
        }

        const Z overlap = shift * Conj(mean);
        const Real<T> quiet = weight * Splat<T>(cells.noise_var[row][0]) * clarity;
        const Real<T> terms[CellSites<T>::kSums] = {overlap.re,
                                                    overlap.im,
                                                    position * overlap.re,
                                                    position * overlap.im,
                                                    precision * power,
                                                    precision * power * position * position,
                                                    quiet * scale * sums.seen * cell.noise_var,
                                                    quiet * share,
                                                    hn::IfThenElseZero(data, scale * sums.vacant),
                                                    hn::IfThenZeroElse(data, overlap.re),
                                                    hn::IfThenZeroElse(data, overlap.im)};
        for (size_t j = 0; j < CellSites<T>::kSums; ++j) totals[j] = totals[j] + at.Valid(terms[j]);
    });
    double* out = k.sums + (row * k.length + symbol) * CellSites<T>::kSums;
    for (size_t j = 0; j < CellSites<T>::kSums; ++j) out[j] = Total<T>(totals[j]);
}

template <class T>
void Run(const CellSites<T>& k) {
    const Rings<T> all(k.cells);
    for (size_t row = 0; row < k.batch; ++row) {
        const double log_vacancy = std::log(k.vacancy[row][0]);
        for (size_t symbol = 0; symbol < k.length; ++symbol)
            UpdateSymbol<T>(k, row, symbol, log_vacancy, all);
    }
}

template <class T>
void Run(const CellMoments<T>& k) {
    const Rings<T> all(k.cells);
    const auto match = k.cells.count == 2 ? MatchRow<true, T> : MatchRow<false, T>;
    for (size_t i = 0; i < k.rows.size; ++i) k.growth[i] = match(k, k.rows[i], all);
}

// Calls body(first cell, count, is_data, metrics) with the log probability of each point.
template <class T, class Body>
HWY_INLINE void ForMetrics(const Cells<T>& cells, size_t batch, Body body) {
    const Scratch<Real<T>> metrics(cells.count);
    for (size_t row = 0; row < batch; ++row) {
        ForLanes<T>(cells.cavity.n, [&](auto at) EPFFT_LAMBDA {
            const auto cell = Cell<T>::OfCavity(cells, row, at);
            for (size_t m = 0; m < cells.count; ++m) {
                const auto h =
                    cell.Suppose(Broadcast<Complex<T>>(cells.points, m), LogPrior(cells, row, m, at));
                metrics[m] = h.exponent + hn::Log(Tag<T>(), h.precision * cell.noise_var);
            }
            body(row * cells.cavity.n + at.i, at.count, cell.IsData(), static_cast<const Real<T>*>(metrics));
        });
    }
}

template <class T, class Out>
HWY_INLINE void Scatter(Real<T> values, size_t count, Out* to, size_t stride) {
    T lanes[kLanes<T>];
    hn::StoreU(values, Tag<T>(), lanes);
    for (size_t j = 0; j < count; ++j) to[j * stride] = static_cast<Out>(lanes[j]);
}

template <class T>
void Run(const CellDecisions<T>& k) {
    ForMetrics(k.cells, k.batch,
               [&](size_t first, size_t count, auto is_data, const Real<T>* metrics) EPFFT_LAMBDA {
                   Real<T> best = metrics[0], index = Splat<T>(0);
                   for (size_t m = 1; m < k.cells.count; ++m) {
                       index = Choose(metrics[m] > best, Splat<T>(static_cast<double>(m)), index);
                       best = hn::Max(best, metrics[m]);
                   }
                   Scatter<T>(hn::IfThenElseZero(is_data, index), count, k.out + first, 1);
               });
}

template <class T>
void Run(const CellLlrs<T>& k) {
    ForMetrics(
        k.cells, k.batch, [&](size_t first, size_t count, auto is_data, const Real<T>* metrics) EPFFT_LAMBDA {
            for (size_t bit = 0; bit < k.bits; ++bit) {
                const auto side = [&](size_t m) { return m >> (k.bits - 1 - bit) & 1; };
                Real<T> best[2] = {Splat<T>(kNever), Splat<T>(kNever)}, sum[2] = {Splat<T>(0), Splat<T>(0)};
                for (size_t m = 0; m < k.cells.count; ++m) best[side(m)] = hn::Max(best[side(m)], metrics[m]);
                for (size_t m = 0; m < k.cells.count; ++m) {
                    sum[side(m)] = sum[side(m)] + Decay<T>(metrics[m] - best[side(m)]);
                }
                const Real<T> llr = best[1] - best[0] + hn::Log(Tag<T>(), sum[1] / sum[0]);
                Scatter<T>(hn::IfThenElseZero(is_data, llr), count, k.out + first * k.bits + bit, k.bits);
            }
        });
}

EPFFT_INSTANTIATE(CellMoments)
EPFFT_INSTANTIATE(CellSites)
EPFFT_INSTANTIATE(CellDecisions)
EPFFT_INSTANTIATE(CellLlrs)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(CellMoments)
EPFFT_DISPATCH(CellSites)
EPFFT_DISPATCH(CellDecisions)
EPFFT_DISPATCH(CellLlrs)
}  // namespace epfft
#endif

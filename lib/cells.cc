// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/cells.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cells.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

constexpr double kUnused = 0, kData = 2;
constexpr double kNever = -std::numeric_limits<double>::infinity();

// One symbol that a cell may hold. Its weight is exp(exponent) * share, where share = noise_var / spread.
template <class T>
struct Hypothesis {
    Complex<T> symbol, scaled_error;
    Real<T> share, exponent;
};

// A vector of cells.
template <class T>
struct Cell {
    Real<T> var, noise_var, role;
    Complex<T> mean, received;

    template <class Place>
    HWY_INLINE Cell(const Cells<T>& k, size_t row, Place at)
        : var(Splat<T>(1) / at.Load(Row<const T>(k.cavity.scalar, row))),
          noise_var(Splat<T>(k.noise_var[row][0]) + at.Load(Row<const T>(k.interference, row))),
          role(at.Load(k.role[row])),
          mean(var * at.template Load<Complex<T>>(k.cavity.centre[row])),
          received(at.template Load<Complex<T>>(k.received[row])) {}

    HWY_INLINE auto IsData() const { return role == Splat<T>(kData); }

    HWY_INLINE Hypothesis<T> Suppose(Complex<T> symbol, Real<T> log_prior) const {
        const Real<T> precision = Splat<T>(1) / (noise_var + var * Norm(symbol));
        const Complex<T> error = received - mean * symbol, scaled = precision * error;
        return {symbol, scaled, precision * noise_var, log_prior - Dot(error, scaled)};
    }
};

// Weighted sums over the hypotheses.
template <class T>
struct Sums {
    Real<T> total, share, seen, square;
    Complex<T> pull;

    HWY_INLINE void Add(const Hypothesis<T>& h, Real<T> odds) {
        const Real<T> weight = odds * h.share;
        const Complex<T> own = Conj(h.symbol) * h.scaled_error;
        total = total + weight, share = share + weight * h.share;
        seen = seen + weight * Norm(h.scaled_error), square = square + weight * Norm(own);
        pull = pull + weight * own;
    }
};

template <class T, class Place>
HWY_INLINE Real<T> LogPrior(const Cells<T>& k, size_t row, size_t point, Place at) {
    return k.log_prior ? at.Load(k.log_prior[row] + point * k.cavity.n) : Splat<T>(0);
}

// kPair is for two points and no vacancy, which need one exponential and no memory.
template <bool kPair, class T>
double MatchRow(const CellMoments<T>& k, size_t row, [[maybe_unused]] Hypothesis<T>* all) {
    using Z = Complex<T>;
    const Cells<T>& cells = k.cells;
    const Real<T> zero = Splat<T>(0), one = Splat<T>(1), noise_var = Splat<T>(cells.noise_var[row][0]);
    [[maybe_unused]] const Real<T> log_vacancy = Splat<T>(std::log(k.vacancy));
    Real<T> total_seen = zero, total_share = zero;
    ForLanes<T>(cells.cavity.n, [&](auto at) EPFFT_LAMBDA {
        const Cell<T> cell(cells, row, at);
        const Z pilot = at.template Load<Z>(cells.pilots[row]);
        const auto point = [&](size_t m) EPFFT_LAMBDA {
            return cell.Suppose(Choose(cell.IsData(), Broadcast<Z>(cells.points, m), pilot),
                                LogPrior(cells, row, m, at));
        };
        Sums<T> sums{zero, zero, zero, zero, {zero, zero}};
        if (hn::AllFalse(Tag<T>(), cell.IsData())) {
            sums.Add(cell.Suppose(pilot, zero), one);
        } else if constexpr (kPair) {
            const Hypothesis<T> first = point(0), second = point(1);
            const Real<T> lead = first.exponent - second.exponent, odds = Decay<T>(hn::Neg(hn::Abs(lead)));
            sums.Add(first, Choose(lead > zero, one, odds));
            sums.Add(second, Choose(lead > zero, odds, one));
        } else {
            size_t count = cells.count;
            Real<T> likeliest = Splat<T>(kNever), best = likeliest;
            for (size_t m = 0; m < count; ++m) {
                all[m] = point(m);
                likeliest = hn::Max(likeliest, LogPrior(cells, row, m, at)),
                best = hn::Max(best, all[m].exponent);
            }
            if (k.vacancy > 0) {
                all[count] =
                    cell.Suppose(Choose(cell.IsData(), Z{zero, zero}, pilot), likeliest + log_vacancy);
                best = hn::Max(best, all[count++].exponent);
            }
            for (size_t m = 0; m < count; ++m) sums.Add(all[m], Decay<T>(all[m].exponent - best));
        }

        const auto used = cell.role != Splat<T>(kUnused);
        const Real<T> scale = hn::IfThenElseZero(used, one / sums.total), share = scale * sums.share;
        const Z pull = scale * sums.pull;
        const Real<T> doubt = hn::Max(scale * sums.square - Norm(pull), zero);
        at.Store(cell.mean + cell.var * pull, k.out.centre[row]);
        at.Store(cell.var * Choose(used, share + cell.var * doubt, one), k.out.scalar[row]);
        total_seen = total_seen + at.Valid(scale * sums.seen);
        total_share = total_share + at.Valid(cells.interference ? share * noise_var / cell.noise_var : share);
    });
    const double share = Total<T>(total_share);
    return share > 0 ? Total<T>(total_seen) / share * cells.noise_var[row][0] : 1;
}

template <class T>
void Run(const CellMoments<T>& k) {
    const Scratch<Hypothesis<T>> all(k.cells.count + 1);
    const auto match = k.cells.count == 2 && !(k.vacancy > 0) ? MatchRow<true, T> : MatchRow<false, T>;
    for (size_t i = 0; i < k.rows.size; ++i) k.growth[i] = match(k, k.rows[i], all);
}

// Calls body(first cell, count, is_data, metrics) with the log probability of each point.
template <class T, class Body>
HWY_INLINE void ForMetrics(const Cells<T>& cells, size_t batch, Body body) {
    const Scratch<Real<T>> metrics(cells.count);
    for (size_t row = 0; row < batch; ++row) {
        ForLanes<T>(cells.cavity.n, [&](auto at) EPFFT_LAMBDA {
            const Cell<T> cell(cells, row, at);
            for (size_t m = 0; m < cells.count; ++m) {
                const auto h =
                    cell.Suppose(Broadcast<Complex<T>>(cells.points, m), LogPrior(cells, row, m, at));
                metrics[m] = h.exponent + hn::Log(Tag<T>(), h.share);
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
EPFFT_INSTANTIATE(CellDecisions)
EPFFT_INSTANTIATE(CellLlrs)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(CellMoments)
EPFFT_DISPATCH(CellDecisions)
EPFFT_DISPATCH(CellLlrs)
}  // namespace epfft
#endif

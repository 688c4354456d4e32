// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/tracking.h"

#include <vector>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "tracking.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

constexpr double kOutlier = 0.01, kChunkOdds = 4, kGateOdds = 5, kCaution = 2,
                 kCentre = (kTrackChunk - 1) / 2.0;

// log(x) for x >= 1. In single precision it is right to 2e-5, at a third of the cost of Highway's.
template <class T>
HWY_INLINE Real<T> RoughLog(Real<T> x) {
    if constexpr (sizeof(T) == 8) {
        return hn::Log(Tag<T>(), x);
    } else {
        const hn::RebindToSigned<Tag<T>> whole;
        const auto bits = hn::BitCast(whole, x), octaves = hn::ShiftRight<23>(bits) - hn::Set(whole, 127);
        const auto f = hn::BitCast(Tag<T>(), bits - hn::ShiftLeft<23>(octaves)) - Splat<T>(1);
        // A least-squares fit of log(1 + f) for f from 0 to 1.
        const auto high = Splat<T>(0.28781362) + f * (Splat<T>(-0.13411854) + f * Splat<T>(0.03136991));
        return hn::ConvertTo(Tag<T>(), octaves) * Splat<T>(0.6931471805599453) +
               f * (Splat<T>(0.99943465) + f * (Splat<T>(-0.49134423) + f * high));
    }
}

// The points as a symbol sees them: the squared distance to the nearest, and the sums of their likelihoods
// over its own, alone, times the points, and times their energies.
template <class T, class X>
struct Demapped {
    Real<T> nearest, total;
    X sum;
    Real<T> power;
};

template <class T, class X>
HWY_INLINE Demapped<T, X> Demap(X seen, const T* points, size_t count, Real<T> sharp) {
    const auto zero = Splat<T>(0), one = Splat<T>(1);
    if (count == 2) {  // The nearer point needs no exponential.
        const X a = Broadcast<X>(points, 0), b = Broadcast<X>(points, 1);
        const auto to_a = Norm(seen - a), to_b = Norm(seen - b);
        const auto share = Decay<T>(sharp * hn::Neg(hn::Abs(to_a - to_b)));
        const X near = Choose(to_a < to_b, a, b), far = Choose(to_a < to_b, b, a);
        return {hn::Min(to_a, to_b), one + share, near + share * far, Norm(near) + share * Norm(far)};
    }
    Demapped<T, X> out{Norm(seen - Broadcast<X>(points, 0)), zero, Zeros<X, T>(), zero};
    for (size_t m = 1; m < count; ++m)
        out.nearest = hn::Min(out.nearest, Norm(seen - Broadcast<X>(points, m)));
    for (size_t m = 0; m < count; ++m) {
        const X point = Broadcast<X>(points, m);
        const auto share = Decay<T>(sharp * (out.nearest - Norm(seen - point)));
        out.total = out.total + share, out.sum = out.sum + share * point,
        out.power = out.power + share * Norm(point);
    }
    return out;
}

// One loop to a lane, so that neither the sums over a chunk nor the filter's update leave the vector.
template <class T>
class Loops {
    using V = Real<T>;
    using Z = Complex<T>;

  public:
    explicit Loops(const TrackCarrier<T>& k)
        : k_(k),
          width_((k.loops + kLanes<T> - 1) / kLanes<T> * kLanes<T>),
          scores_(k.n * width_),
          states_(k.chunks * kTrackState * width_) {}

    // Runs the loops from `first` on that fill a vector.
    void Run(size_t row, size_t first) {
        const Tag<T> d;
        const auto start = [&](size_t field) EPFFT_LAMBDA {
            T values[kLanes<T>];
            for (size_t j = 0; j < kLanes<T>; ++j)
                values[j] = k_.starts[row][std::min(first + j, k_.loops - 1) * kTrackStart + field];
            return hn::LoadU(d, values);
        };
        const V zero = Splat<T>(0), one = Splat<T>(1), walk = start(6), level_walk = start(7);
        V frequency = start(1), phase_var = start(2), cov = start(3), frequency_var = start(4);
        V level = zero, phase = start(0), level_var = start(5), evidence = zero;
        const double var = k_.noise[row][0], floor = std::log(kOutlier);
        const V sharp = Splat<T>(1 / var), wide = Splat<T>(1 / (1 + var));
        const double odds = std::log((1 - kOutlier) * (1 + var) / var) - floor;
        const V known_odds = Splat<T>(odds), point_odds = Splat<T>(odds - std::log(k_.count));
        const V closed = Splat<T>(std::exp(-kGateOdds));
        const V neutral = Splat<T>(std::log1p(std::exp(kChunkOdds)));
        const T efficiency = k_.noise[row][1];
        for (size_t chunk = 0; chunk < k_.chunks; ++chunk) {
            const V step = Splat<T>(chunk ? kTrackChunk : kCentre);
            phase = phase + step * frequency, level_var = level_var + step * level_walk;
            phase_var = phase_var + step * (cov + cov + step * frequency_var + walk);
            cov = cov + step * frequency_var;

            const V angle = Splat<T>(kCentre) * frequency - phase;
            const Z turn{hn::Cos(d, frequency), hn::Neg(hn::Sin(d, frequency))};
            const V shrink = hn::Exp(d, hn::Neg(level));
            Z undo = shrink * Z{hn::Cos(d, angle), hn::Sin(d, angle)};
            const size_t from = chunk * kTrackChunk, count = std::min(kTrackChunk, k_.n - from);
            const T *const symbols = k_.symbols[row] + 2 * from, *const known = k_.known[row] + 2 * from;
            // Two short loops, since the processor cannot overlap the rounds of one long one.
            V leads[kTrackChunk];
            Demapped<T, Z> all[kTrackChunk];
            for (size_t i = 0; i < count; ++i) {
                const Z seen = Broadcast<Z>(symbols, i) * undo;
                const bool given = !std::isnan(known[2 * i]);
                const Demapped<T, Z> found =
                    given ? Demap(seen, known + 2 * i, 1, sharp) : Unknown(seen, sharp);
                all[i] = {found.nearest, found.total, seen * Conj(found.sum), found.power};
                // The odds against an outlier are total * exp(lead).
                leads[i] = wide * Norm(seen) - sharp * found.nearest + (given ? known_odds : point_odds);
                undo = undo * turn;
            }
            Z cross{zero, zero};
            V belief = Splat<T>(kChunkOdds), complete = zero, information = zero;
            T size = 0, heard = 0;
            for (size_t i = 0; i < count; ++i) {
                const T used = k_.weights[row][from + i];
                const V lead = leads[i], small = Decay<T>(hn::Neg(hn::Abs(lead))),
                        own = Choose(lead > zero, one, small);
                const V sum = own * all[i].total + Choose(lead > zero, small, one);
                const V score = Splat<T>(used) * (RoughLog<T>(sum) + hn::Max(lead, zero) + Splat<T>(floor));
                hn::Store(score, d, scores_ + (from + i) * width_ + first);
                const V weight = Splat<T>(used) * own / sum, power = weight * all[i].power;
                size += used, heard += used * (symbols[2 * i] * symbols[2 * i] +
                                               symbols[2 * i + 1] * symbols[2 * i + 1]);
                belief = belief + score, cross = cross + weight * all[i].sum, complete = complete + power;
                information = information + power * Splat<T>(std::isnan(known[2 * i]) ? efficiency : 1);
            }
            const V ratio = Splat<T>(heard / std::max(size, T(1)) + 1e-6) * shrink * shrink * wide;
            belief = belief + Splat<T>(size) * (Splat<T>(1 + 0.5 / kTrackChunk) + hn::Log(d, ratio) - ratio);
            const V small = Decay<T>(hn::Neg(hn::Abs(belief)));
            const V weight = (sharp + sharp) * Choose(belief > zero, one, small) /
                             Choose(belief > zero, one + small * closed, small + closed);
            const V rise = weight * (cross.re - complete), slope = weight * cross.im;
            const V keep = one / (one + phase_var * weight * information);
            const V level_keep = one / (one + level_var * weight * complete);
            evidence = evidence + (hn::Max(belief, zero) + hn::Log(d, one + small) - neutral);
            frequency_var = frequency_var - cov * cov * weight * information * keep;
            phase_var = phase_var * keep, cov = cov * keep, level_var = level_var * level_keep;
            level = level + level_var * rise, phase = phase + phase_var * slope;
            frequency = frequency + cov * slope;
            const V state[kTrackState] = {level, phase, frequency, phase_var, cov, frequency_var, evidence};
            for (size_t j = 0; j < kTrackState; ++j) hn::Store(state[j], d, State(chunk, j) + first);
        }
    }

    // Writes what the likeliest loop found.
    void Report(size_t row) const {
        std::vector<T> odds(width_, -std::numeric_limits<T>::infinity());
        for (size_t j = 0; j < k_.loops; ++j) {
            k_.ends[row][j] = State(k_.last, kEvidence)[j];
            k_.ends[row][k_.loops + j] = State(k_.last, kFrequency)[j];
            odds[j] = static_cast<T>(k_.ends[row][j] / kCaution + k_.starts[row][(j + 1) * kTrackStart - 1]);
        }
        const size_t best = static_cast<size_t>(std::max_element(odds.begin(), odds.end()) - odds.begin());
        T total = 0, before = 0;
        std::transform(odds.begin(), odds.end(), odds.begin(),
                       [top = odds[best]](T x) { return std::exp(x - top); });
        for (const T share : odds) total += share;
        for (size_t chunk = 0; chunk < k_.chunks; ++chunk) {
            for (size_t j = 0; j < kTrackState; ++j)
                k_.states[row][j * k_.chunks + chunk] = State(chunk, j)[best];
            const T *const phases = State(chunk, kPhase), evidence = State(chunk, kEvidence)[best];
            V rivals = Splat<T>(0);
            ForLanes<T>(width_, [&](auto at) EPFFT_LAMBDA {
                const auto far = hn::Abs(at.Load(phases) - Splat<T>(phases[best])) > Splat<T>(k_.limit);
                rivals = rivals + hn::IfThenElseZero(far, at.Load(odds.data()));
            });
            k_.rivals[row][chunk] = Total<T>(rivals) / total;
            const T doubt = std::min(evidence - before, T(0)) / kTrackChunk;
            for (size_t i = chunk * kTrackChunk; i < std::min((chunk + 1) * kTrackChunk, k_.n); ++i)
                k_.scores[row][i] = scores_[i * width_ + best] + doubt;
            before = evidence;
        }
    }

  private:
    static constexpr size_t kPhase = 1, kFrequency = 2, kEvidence = 6;

    T* State(size_t chunk, size_t field) const { return states_ + (chunk * kTrackState + field) * width_; }

    // On a square grid, the sums are products of those along its axes.
    HWY_INLINE Demapped<T, Z> Unknown(Z seen, V sharp) const {
        if (!k_.levels) return Demap(seen, k_.points, k_.count, sharp);
        const auto x = Demap(seen.re, k_.levels, k_.side, sharp),
                   y = Demap(seen.im, k_.levels, k_.side, sharp);
        return {x.nearest + y.nearest,
                x.total * y.total,
                {x.sum * y.total, y.sum * x.total},
                x.power * y.total + y.power * x.total};
    }

    const TrackCarrier<T>& k_;
    const size_t width_;
    const Scratch<T> scores_, states_;
};

template <class T>
void Run(const TrackCarrier<T>& k) {
    Loops<T> loops(k);
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t first = 0; first < k.loops; first += kLanes<T>) loops.Run(row, first);
        loops.Report(row);
    }
}

template <class T>
void Run(const UndoGains<T>& k) {
    const Tag<T> d;
    const size_t chunks = (k.n + kTrackChunk - 1) / kTrackChunk;
    for (size_t row = 0; row < k.batch; ++row) {
        const double* const gains = k.gains[row];
        for (size_t chunk = 0; chunk < chunks; ++chunk) {
            const size_t first = chunk * kTrackChunk, here = std::min(chunk, k.chunks - 1);
            const size_t before = std::min(chunk - (chunk > 0), here),
                         after = std::min(chunk + 1, k.chunks - 1);
            const double share = (after - before == 2 ? 0.5 : 1.0) / kTrackChunk, turn = 6.283185307179586;
            const auto level = Splat<T>(-gains[2 * here]),
                       rise = Splat<T>(share * (gains[2 * before] - gains[2 * after]));
            const auto phase =
                Splat<T>(turn * std::nearbyint(gains[2 * here + 1] * (1 / turn)) - gains[2 * here + 1]);
            const auto slope = Splat<T>(share * (gains[2 * before + 1] - gains[2 * after + 1]));
            ForLanes<T>(std::min(kTrackChunk, k.n - first), [&](auto at) EPFFT_LAMBDA {
                const auto offset = hn::Iota(d, T(0)) + Splat<T>(static_cast<double>(at.i) - kCentre);
                const auto angle = phase + slope * offset;
                const auto factor =
                    hn::Exp(d, level + rise * offset) * Complex<T>{hn::Cos(d, angle), hn::Sin(d, angle)};
                for (size_t from = 2 * first; from < 2 * k.branches * k.n; from += 2 * k.n)
                    at.Store(factor * at.template Load<Complex<T>>(k.samples[row] + from), k.out[row] + from);
            });
        }
    }
}

// Whether some stretch could gain what it costs to leave the first label and to come back.
template <class T>
bool MayLeave(const LabelRuns<T>& k, size_t row) {
    const T* const scores = k.scores[row];
    double gained = 0, least = k.penalties[0];
    for (size_t i = 0; k.count > 1 && i < k.n; ++i) {
        T other = scores[k.n + i];
        for (size_t j = 2; j < k.count; ++j) other = std::max(other, scores[j * k.n + i]);
        const double penalty = i + 1 < k.n ? k.penalties[i + 1] : 0;
        gained += other - scores[i];
        if (!(gained - penalty < least)) return true;
        least = std::min(least, gained + penalty);
    }
    return false;
}

template <class T>
void Run(const LabelRuns<T>& k) {
    struct Step {
        std::uint8_t leader, switched;  // The best label so far, and a bit for each that came from it.
    };
    std::vector<Step> steps(k.n);
    for (size_t row = 0; row < k.batch; ++row) {
        if (!MayLeave(k, row)) {
            std::fill_n(k.out + row * k.n, k.n, 0);
            continue;
        }
        double totals[kMostLabels] = {0}, best = 0;
        std::fill_n(totals + 1, kMostLabels - 1, -std::numeric_limits<double>::infinity());
        std::uint8_t label = 0;
        for (size_t i = 0; i < k.n; ++i) {
            const double switched = best - k.penalties[i];
            Step step{label, 0};
            best = -std::numeric_limits<double>::infinity();
            for (std::uint8_t j = 0; j < k.count; ++j) {
                step.switched |= (totals[j] < switched) << j;
                totals[j] = std::max(totals[j], switched) + k.scores[row][j * k.n + i];
                if (totals[j] > best) best = totals[j], label = j;
            }
            steps[i] = step;
        }
        for (size_t i = k.n; i-- > 0;) {
            k.out[row * k.n + i] = static_cast<std::int8_t>(label);
            if (steps[i].switched >> label & 1) label = steps[i].leader;
        }
    }
}

EPFFT_INSTANTIATE(TrackCarrier)
EPFFT_INSTANTIATE(UndoGains)
EPFFT_INSTANTIATE(LabelRuns)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(TrackCarrier)
EPFFT_DISPATCH(UndoGains)
EPFFT_DISPATCH(LabelRuns)
}  // namespace epfft
#endif

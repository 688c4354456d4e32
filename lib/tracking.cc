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

constexpr double kOutlier = 0.01, kChunkOdds = 4, kGateOdds = 5, kCentre = (kTrackChunk - 1) / 2.0;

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

// One loop to a lane, so that neither the sums over a chunk nor the filter's update leave the vector.
template <class T>
class Loops {
    using V = Real<T>;
    using Z = Complex<T>;

  public:
    Loops(const TrackCarrier<T>& k, size_t row, size_t first)
        : k_(k), row_(row), first_(first), lanes_(std::min(kLanes<T>, k.loops - first)) {}

    void Run(T* metrics) {
        const Tag<T> d;
        const V zero = Splat<T>(0), one = Splat<T>(1), walk = Start(6), level_walk = Start(7);
        V frequency = Start(1), phase_var = Start(2), cov = Start(3), frequency_var = Start(4);
        V level = zero, phase = Start(0), evidence = zero;
        V level_var = Start(5);
        const double var = k_.noise[row_][0], floor = std::log(kOutlier);
        const V sharp = Splat<T>(1 / var), wide = Splat<T>(1 / (1 + var)),
                efficiency = Splat<T>(k_.noise[row_][1]);
        const double odds = std::log((1 - kOutlier) * (1 + var) / var) - floor;
        const V known_odds = Splat<T>(odds), point_odds = Splat<T>(odds - std::log(k_.count));
        const V closed = Splat<T>(std::exp(-kGateOdds));
        const V neutral = Splat<T>(std::log1p(std::exp(kChunkOdds)));
        for (size_t chunk = 0; chunk < k_.chunks; ++chunk) {
            const V step = Splat<T>(chunk ? kTrackChunk : kCentre);
            phase = phase + step * frequency, level_var = level_var + step * level_walk;
            phase_var = phase_var + step * (cov + cov + step * frequency_var + walk);
            cov = cov + step * frequency_var;

            const V angle = Splat<T>(kCentre) * frequency - phase;
            const Z turn{hn::Cos(d, frequency), hn::Neg(hn::Sin(d, frequency))};
            const V shrink = hn::Exp(d, hn::Neg(level));
            Z undo = shrink * Z{hn::Cos(d, angle), hn::Sin(d, angle)}, cross{zero, zero};
            V belief = Splat<T>(kChunkOdds), complete = zero, information = zero, size = zero, heard = zero;
            for (size_t i = chunk * kTrackChunk; i < std::min((chunk + 1) * kTrackChunk, k_.n); ++i) {
                const Z seen = Broadcast<Z>(k_.symbols[row_], i) * undo;
                undo = undo * turn;
                const bool given = !std::isnan(k_.known[row_][2 * i]);
                const T* const points = given ? k_.known[row_] + 2 * i : k_.points;
                const size_t count = given ? 1 : k_.count;
                V nearest = Splat<T>(std::numeric_limits<T>::max()), total = zero, power = zero;
                for (size_t m = 0; m < count; ++m) {
                    const V distance = Norm(seen - Broadcast<Z>(points, m));
                    hn::Store(distance, d, metrics + m * kLanes<T>);
                    nearest = hn::Min(nearest, distance);
                }
                Z mean{zero, zero};
                for (size_t m = 0; m < count; ++m) {
                    const V share = Decay<T>(sharp * (nearest - hn::Load(d, metrics + m * kLanes<T>)));
                    const Z point = Broadcast<Z>(points, m);
                    total = total + share, mean = mean + share * point, power = power + share * Norm(point);
                }
                // The odds against an outlier are total * exp(lead).
                const V lead = wide * Norm(seen) - sharp * nearest + (given ? known_odds : point_odds);
                const V small = Decay<T>(hn::Neg(hn::Abs(lead))), own = Choose(lead > zero, one, small);
                const V sum = own * total + Choose(lead > zero, small, one),
                        used = Splat<T>(k_.weights[row_][i]);
                const V score = used * (RoughLog<T>(sum) + hn::Max(lead, zero) + Splat<T>(floor));
                Write(score, k_.scores[row_], i);
                const V weight = used * own / sum;
                size = size + used, heard = heard + used * Norm(Broadcast<Z>(k_.symbols[row_], i));
                belief = belief + score, cross = cross + weight * (seen * Conj(mean));
                complete = complete + weight * power;
                information = information + weight * power * (given ? one : efficiency);
            }
            const V ratio = (heard / hn::Max(size, one) + Splat<T>(1e-6)) * shrink * shrink * wide;
            belief = belief + size * (Splat<T>(1 + 0.5 / kTrackChunk) + hn::Log(d, ratio) - ratio);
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
            for (size_t j = 0; j < kTrackState; ++j)
                Write(state[j], k_.states[row_], chunk * kTrackState + j);
        }
    }

  private:
    HWY_INLINE V Start(size_t field) const {
        T values[kLanes<T>];
        for (size_t j = 0; j < kLanes<T>; ++j)
            values[j] = k_.starts[row_][(first_ + std::min(j, lanes_ - 1)) * kTrackStart + field];
        return hn::LoadU(Tag<T>(), values);
    }
    HWY_INLINE void Write(V lanes, T* array, size_t place) const {
        T* const to = array + place * k_.loops + first_;
        lanes_ == kLanes<T> ? At<T, true>{0, lanes_}.Store(lanes, to)
                            : At<T, false>{0, lanes_}.Store(lanes, to);
    }

    const TrackCarrier<T>& k_;
    size_t row_, first_, lanes_;
};

template <class T>
void Run(const TrackCarrier<T>& k) {
    const Scratch<T> metrics(k.count * kLanes<T>);
    for (size_t row = 0; row < k.batch; ++row)
        for (size_t first = 0; first < k.loops; first += kLanes<T>) Loops<T>(k, row, first).Run(metrics);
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

template <class T>
void Run(const LabelRuns<T>& k) {
    struct Step {
        std::uint8_t leader, switched;  // The best label so far, and a bit for each that came from it.
    };
    std::vector<Step> steps(k.n);
    for (size_t row = 0; row < k.batch; ++row) {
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

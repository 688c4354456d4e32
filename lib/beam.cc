// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/beam.h"

#include <utility>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "beam.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

constexpr double kNever = -1e30;

double LogAdd(double a, double b) { return std::max(a, b) + std::log1p(std::exp(-std::abs(a - b))); }

// A new state: `symbol` after any of the old states from `first` to before `end`.
struct Link {
    std::uint16_t symbol, first, end;
};

// The vectors run along the states. The rest of a last vector holds states that are never taken.
template <class T>
class Beam {
  public:
    explicit Beam(const BeamPosteriors<T>& k)
        : k_(k),
          pitch_(Padded(k.width)),
          ahead_((k.n + 1) * pitch_),
          echo_(2 * k.n * pitch_),
          histories_(4 * k.order * pitch_),
          branches_(k.count * pitch_),
          behind_(pitch_),
          sums_(k.count),
          weights_(k.count * pitch_),
          lost_(k.n + 1),
          sizes_(k.n + 1),
          candidates_(k.count * k.width),
          links_(k.n * k.width),
          starts_(k.width + 1),
          parents_(pitch_) {}

    void Search(size_t row) {
        row_ = row;
        std::fill_n(&histories_[0], 4 * k_.order * pitch_, T{0});
        std::fill_n(&ahead_[0], pitch_, static_cast<T>(kNever));
        ahead_[0] = 0, sizes_[0] = 1, lost_[0] = kNever;
        for (size_t i = 0; i < k_.n; ++i) Advance(i);
        std::fill_n(&behind_[0], pitch_, T{0});
        for (size_t i = k_.n; i-- > 0;) Retreat(i);
    }

  private:
    static size_t Padded(size_t size) { return (size + kLanes<T> - 1) / kLanes<T> * kLanes<T>; }
    static HWY_INLINE Real<T> Load(const T* from) { return hn::Load(Tag<T>(), from); }
    static HWY_INLINE void Store(Real<T> v, T* to) { hn::Store(v, Tag<T>(), to); }
    const T* Filter(size_t i) const { return k_.filters[row_] + 2 * std::min(i, k_.order) * (k_.order + 1); }
    // [order][re, im][state]: the symbols before step i less their centres, the latest first.
    T* History(size_t i) const { return histories_ + i % 2 * 2 * k_.order * pitch_; }
    T Offset(size_t i, size_t x, size_t part) const {
        return k_.points[2 * x + part] - k_.centres[row_][2 * i + part];
    }

    // The score of symbol x at step i, after the states from s on.
    HWY_INLINE Real<T> Score(size_t i, size_t x, size_t s) const {
        const T lead = Filter(i)[0], *const echo = echo_ + 2 * i * pitch_ + s;
        const Complex<T> miss{Load(echo) + Splat<T>(lead * Offset(i, x, 0)),
                              Load(echo + pitch_) + Splat<T>(lead * Offset(i, x, 1))};
        return Splat<T>(k_.scores[row_][i * k_.count + x]) - Norm(miss);
    }

    // Writes the weight of each branch over the largest, and their sum for each symbol. Returns the
    // logarithm of the largest.
    T Weigh(size_t i) {
        const T *const filter = Filter(i), *const history = History(i);
        auto best = Splat<T>(kNever);
        for (size_t s = 0; s < sizes_[i]; s += kLanes<T>) {
            auto echo = Zeros<Complex<T>, T>();
            for (size_t d = 0; d < k_.order; ++d) {
                const T* const past = history + 2 * d * pitch_ + s;
                echo =
                    echo + Broadcast<Complex<T>>(filter, d + 1) * Complex<T>{Load(past), Load(past + pitch_)};
            }
            Store(echo.re, echo_ + 2 * i * pitch_ + s);
            Store(echo.im, echo_ + (2 * i + 1) * pitch_ + s);
            for (size_t x = 0; x < k_.count; ++x) {
                const auto metric = Load(ahead_ + i * pitch_ + s) + Score(i, x, s);
                Store(metric, branches_ + x * pitch_ + s);
                best = hn::Max(best, metric);
            }
        }
        const T top = Largest<T>(best);
        for (size_t x = 0; x < k_.count; ++x) {
            auto sum = Splat<T>(0);
            for (T *at = branches_ + x * pitch_, *const end = at + sizes_[i]; at < end; at += kLanes<T>) {
                const auto weight = Decay<T>(Load(at) - Splat<T>(top));
                Store(weight, at);
                sum = sum + weight;
            }
            sums_[x] = Total<T>(sum);
        }
        return top;
    }

    // Finds the runs of states that one more symbol makes equal, and returns their number.
    size_t Group(size_t i) {
        const T* const history = History(i);
        size_t groups = 0;
        for (size_t s = 0; s < sizes_[i]; ++s) {
            bool same = s > 0;
            for (size_t j = 0; same && j < 2 * (k_.order - 1); ++j)
                same = history[j * pitch_ + s] == history[j * pitch_ + s - 1];
            if (!same) starts_[groups++] = static_cast<std::uint16_t>(s);
        }
        starts_[groups] = static_cast<std::uint16_t>(sizes_[i]);
        return groups;
    }

    // Lists the new states that are not negligible, and returns their number. Adds the others to `dropped`.
    size_t Merge(size_t i, double& dropped) {
        const T negligible = static_cast<T>(k_.negligible);
        const size_t groups = Group(i);
        size_t found = 0;
        for (size_t x = 0; x < k_.count; ++x) {
            T rest = sums_[x] > negligible ? 0 : sums_[x];
            for (size_t g = 0; g < groups && sums_[x] > negligible; ++g) {
                T weight = branches_[x * pitch_ + starts_[g]];
                for (size_t s = starts_[g] + 1u; s < starts_[g + 1]; ++s) weight += branches_[x * pitch_ + s];
                candidates_[found] = {static_cast<std::uint16_t>(x), starts_[g], starts_[g + 1]};
                weights_[found] = weight;
                const bool counts = weight > negligible;
                rest += weight * static_cast<T>(!counts), found += counts;
            }
            dropped += rest;
        }
        std::fill(weights_ + found, weights_ + Padded(found), T{0});
        return found;
    }

    // Returns a weight that at most `width` of those found exceed, and how many that equal it have room.
    // Bisection counts in vectors, and is several times as fast as std::nth_element.
    std::pair<T, size_t> Threshold(size_t found) const {
        if (found <= k_.width) return {T{0}, 0};
        T low = static_cast<T>(k_.negligible), high = static_cast<T>(k_.width);
        size_t room = k_.width;
        while (room && std::nextafter(low, high) < high) {
            const T middle = high > 2 * low ? std::sqrt(low) * std::sqrt(high) : (low + high) / 2;
            size_t above = 0;
            for (size_t j = 0; j < found; j += kLanes<T>)
                above += hn::CountTrue(Tag<T>(), Load(weights_ + j) > Splat<T>(middle));
            if (above > k_.width) {
                low = middle;
            } else {
                high = middle, room = k_.width - above;
            }
        }
        return {high, room};
    }

    void Advance(size_t i) {
        const T top = Weigh(i);
        double dropped = 0, kept = 0;
        const size_t found = Merge(i, dropped);
        auto [least, ties] = Threshold(found);
        size_t size = 0;
        for (size_t j = 0; j < found; ++j) {
            const T weight = weights_[j];
            const bool keep = (weight > least) | (weight == least && ties && ties--);
            weights_[size] = weight, candidates_[size] = candidates_[j];
            dropped += weight * static_cast<T>(!keep), size += keep;
        }
        T* const ahead = ahead_ + (i + 1) * pitch_;
        for (size_t s = 0; s < size; ++s) kept += ahead[s] = weights_[s];
        std::copy_n(&candidates_[0], size, links_ + i * k_.width);
        sizes_[i + 1] = size;
        std::fill(ahead + size, ahead + pitch_, T{1});
        for (size_t s = 0; s < size; s += kLanes<T>)
            Store(hn::Log(Tag<T>(), Load(ahead + s) * Splat<T>(1 / kept)), ahead + s);
        std::fill(ahead + size, ahead + pitch_, static_cast<T>(kNever));

        const double lost = LogAdd(lost_[i] - top, std::log(dropped));
        lost_[i + 1] = std::log1p(-k_.recovery) + lost - LogAdd(std::log(kept), std::log(k_.recovery) + lost);
        Shift(i);
    }

    // Gives each new state the history of its parents.
    void Shift(size_t i) {
        const T* const from = History(i);
        T* const to = History(i + 1);
        const size_t size = sizes_[i + 1];
        const Link* const links = links_ + i * k_.width;
        std::fill_n(&parents_[0], pitch_, 0);
        for (size_t s = 0; s < size; ++s) {
            to[s] = Offset(i, links[s].symbol, 0), to[pitch_ + s] = Offset(i, links[s].symbol, 1);
            parents_[s] = links[s].first;
        }
        for (size_t s = 0; s < size; s += kLanes<T>) {
            const auto parents = hn::Load(hn::RebindToSigned<Tag<T>>(), parents_ + s);
            for (size_t j = 2; j < 2 * k_.order; ++j)
                Store(hn::GatherIndex(Tag<T>(), from + (j - 2) * pitch_, parents), to + j * pitch_ + s);
        }
    }

    // `behind_` has the likelihood of the later steps after each state, over that after the lost one.
    void Retreat(size_t i) {
        const size_t size = sizes_[i];
        const T* const ahead = ahead_ + i * pitch_;
        T* const out = k_.out[row_] + i * (k_.count + 1);
        for (size_t x = 0; x < k_.count; ++x)
            for (size_t s = 0; s < size; s += kLanes<T>) Store(Score(i, x, s), branches_ + x * pitch_ + s);
        for (size_t j = 0; j < sizes_[i + 1]; ++j) {
            const Link link = links_[i * k_.width + j];
            for (size_t s = link.first; s < link.end; ++s) branches_[link.symbol * pitch_ + s] += behind_[j];
        }
        for (size_t x = 0; x < k_.count; ++x) out[x] = Average(ahead, branches_ + x * pitch_, size);
        out[k_.count] = static_cast<T>(lost_[i]);

        for (size_t s = 0; s < size; s += kLanes<T>)
            Store(
                LogSum<T>(k_.count, [&](size_t x) EPFFT_LAMBDA { return Load(branches_ + x * pitch_ + s); }),
                behind_ + s);
        const auto lost = static_cast<T>(
            LogAdd(std::log1p(-k_.recovery), std::log(k_.recovery) + Average(ahead, behind_, size)));
        for (size_t s = 0; s < size; ++s) behind_[s] -= lost;
    }

    // The logarithm of the sum of exp(a + b).
    static T Average(const T* a, const T* b, size_t size) {
        auto best = Splat<T>(std::numeric_limits<T>::lowest()), sum = Splat<T>(0);
        for (size_t s = 0; s < size; s += kLanes<T>) best = hn::Max(best, Load(a + s) + Load(b + s));
        best = hn::MaxOfLanes(Tag<T>(), best);
        for (size_t s = 0; s < size; s += kLanes<T>) sum = sum + Decay<T>(Load(a + s) + Load(b + s) - best);
        return hn::GetLane(best) + std::log(Total<T>(sum));
    }

    const BeamPosteriors<T>& k_;
    const size_t pitch_;
    size_t row_ = 0;
    const Scratch<T> ahead_, echo_, histories_, branches_, behind_, sums_, weights_;
    const Scratch<double> lost_;
    const Scratch<size_t> sizes_;
    const Scratch<Link> candidates_, links_;
    const Scratch<std::uint16_t> starts_;
    const Scratch<hwy::MakeSigned<T>> parents_;
};

template <class T>
void Run(const BeamPosteriors<T>& k) {
    Beam<T> beam(k);
    for (size_t row = 0; row < k.batch; ++row) beam.Search(row);
}

EPFFT_INSTANTIATE(BeamPosteriors)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(BeamPosteriors)
}  // namespace epfft
#endif

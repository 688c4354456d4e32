// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/trellis.h"

#include <functional>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "trellis.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// With a memory of one symbol there is a single middle, so the vectors run along the points.
template <class T>
void RunAlongPoints(const TrellisPosteriors<T>& k) {
    const size_t count = k.count;
    const Scratch<T> turned(count * count), state(count), behind(count);
    const auto advance = [&](const T* from, const T* branches, T* to) EPFFT_LAMBDA {
        ForLanes<T>(count, [&](auto at) EPFFT_LAMBDA {
            at.Store(LogSum<T>(count,
                               [&](size_t j) EPFFT_LAMBDA {
                                   return Splat<T>(from[j]) + at.Load(branches + j * count);
                               }),
                     to);
        });
    };
    // Writes a + b, less its largest.
    const auto join = [&](const T* a, const T* b, T* to) {
        std::transform(a, a + count, b, to, std::plus<T>());
        const T top = *std::max_element(to, to + count);
        std::transform(to, to + count, to, [top](T value) { return value - top; });
    };
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t j = 0; j < count * count; ++j) turned[j] = k.branches[row][j % count * count + j / count];
        std::fill_n(&behind[0], count, T{0});
        for (size_t i = 0; i < k.n; ++i) {
            advance(i ? k.out[row] + (i - 1) * count : &behind[0], turned, state);
            join(state, k.symbols[row] + i * count, k.out[row] + i * count);
        }
        for (size_t i = k.n; i-- > 0;) {
            join(k.out[row] + i * count, behind, k.out[row] + i * count);
            join(behind, k.symbols[row] + i * count, state);
            advance(state, k.branches[row], behind);
        }
    }
}

// A state is [symbol][middle], with the middles padded to whole vectors. The symbol is the newest one in
// `ahead` and `behind`, and the oldest one in `state`; the shift register turns one order into the other.
template <class T>
void Run(const TrellisPosteriors<T>& k) {
    if (k.middles == 1 && k.count >= kLanes<T>) return RunAlongPoints(k);
    const size_t count = k.count, middles = k.middles,
                 pitch = (middles + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
    const size_t size = count * pitch;
    const Scratch<T> branches(count * size), ahead(k.n * size), state(size), behind(size);
    const Scratch<std::uint32_t> newest_first(count * middles), oldest_first(count * middles);
    for (size_t s = 0; s < count * middles; ++s) {
        newest_first[s] = static_cast<std::uint32_t>(s % count * pitch + s / count);
        oldest_first[s] = static_cast<std::uint32_t>(s / middles * pitch + s % middles);
    }
    const auto load = [](const T* from) EPFFT_LAMBDA { return hn::Load(Tag<T>(), from); };
    const auto lowest = Splat<T>(std::numeric_limits<T>::lowest());
    const auto valid = [&](size_t r, Real<T> v) EPFFT_LAMBDA {
        return hn::IfThenElse(hn::FirstN(Tag<T>(), std::min(middles - r, kLanes<T>)), v, lowest);
    };
    const auto shift = [&](const T* from, const std::uint32_t* source, T* to, const std::uint32_t* target,
                           Real<T> best) EPFFT_LAMBDA {
        const T top = Largest<T>(best);
        for (size_t s = 0; s < count * middles; ++s) to[target[s]] = from[source[s]] - top;
    };

    for (size_t row = 0; row < k.batch; ++row) {
        std::fill_n(&branches[0], count * size, T{0});
        for (size_t j = 0; j < count * count; ++j)
            std::copy_n(k.branches[row] + j * middles, middles, branches + j * pitch);
        std::fill_n(&state[0], size, T{0});
        std::fill_n(&behind[0], size, T{0});

        for (size_t i = 0; i < k.n; ++i) {
            auto best = lowest;
            for (size_t x = 0; x < count; ++x) {
                for (size_t r = 0; r < middles; r += kLanes<T>) {
                    const auto v = Splat<T>(k.symbols[row][i * count + x]) +
                                   LogSum<T>(count, [&](size_t oldest) EPFFT_LAMBDA {
                                       return load(state + oldest * pitch + r) +
                                              load(branches + x * size + oldest * pitch + r);
                                   });
                    hn::Store(v, Tag<T>(), ahead + i * size + x * pitch + r);
                    best = hn::Max(best, valid(r, v));
                }
            }
            shift(ahead + i * size, newest_first, state, oldest_first, best);
        }

        for (size_t i = k.n; i-- > 0;) {
            T* const out = k.out[row] + i * count;
            for (size_t x = 0; x < count; ++x) {
                const auto both = [&](size_t r) EPFFT_LAMBDA {
                    return valid(r, load(ahead + i * size + x * pitch + r) + load(behind + x * pitch + r));
                };
                auto best = lowest, sum = Splat<T>(0);
                for (size_t r = 0; r < middles; r += kLanes<T>) best = hn::Max(best, both(r));
                best = hn::MaxOfLanes(Tag<T>(), best);
                for (size_t r = 0; r < middles; r += kLanes<T>) sum = sum + Decay<T>(both(r) - best);
                out[x] = hn::GetLane(best) + std::log(Total<T>(sum));
            }
            const T top = *std::max_element(out, out + count);
            for (size_t x = 0; x < count; ++x) out[x] -= top;

            auto best = lowest;
            for (size_t oldest = 0; oldest < count; ++oldest) {
                for (size_t r = 0; r < middles; r += kLanes<T>) {
                    const auto v = LogSum<T>(count, [&](size_t x) EPFFT_LAMBDA {
                        return load(behind + x * pitch + r) + Splat<T>(k.symbols[row][i * count + x]) +
                               load(branches + x * size + oldest * pitch + r);
                    });
                    hn::Store(v, Tag<T>(), state + oldest * pitch + r);
                    best = hn::Max(best, valid(r, v));
                }
            }
            shift(state, oldest_first, behind, newest_first, best);
        }
    }
}

EPFFT_INSTANTIATE(TrellisPosteriors)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(TrellisPosteriors)
}  // namespace epfft
#endif

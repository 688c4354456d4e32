// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/butterflies.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "butterflies.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// The messages on one vector of edges, with 1, 3 or 5 planes.
template <class T, size_t kPlanes>
struct Edge {
    using K = std::conditional_t<(kPlanes > 1), Complex<T>, None>;
    using Z = std::conditional_t<(kPlanes > 3), Complex<T>, None>;
    Matrix<T, K> cov;
    Z mean;

    template <class Read>
    static HWY_INLINE Edge From(Read plane) {
        Edge edge;
        edge.cov.scalar = plane(0);
        if constexpr (kPlanes > 1) edge.cov.skew = {plane(1), plane(2)};
        if constexpr (kPlanes > 3) edge.mean = {plane(3), plane(4)};
        return edge;
    }

    template <class Write>
    HWY_INLINE void WithPlanesOf(const Edge& other, Write write) const {
        write(0, cov.scalar, other.cov.scalar);
        if constexpr (kPlanes > 1)
            write(1, cov.skew.re, other.cov.skew.re), write(2, cov.skew.im, other.cov.skew.im);
        if constexpr (kPlanes > 3) write(3, mean.re, other.mean.re), write(4, mean.im, other.mean.im);
    }

    HWY_INLINE Edge Turned(K omega) const { return {{cov.scalar, omega * omega * cov.skew}, omega * mean}; }
};

// The message on (a + sign b) / √2, given those on a, on b and on c = (a - sign b) / √2.
template <int kSign, class T, size_t kPlanes>
HWY_INLINE Edge<T, kPlanes> Butterfly(const Edge<T, kPlanes>& a, const Edge<T, kPlanes>& b,
                                      const Edge<T, kPlanes>& c) {
    const auto two = Splat<T>(2);
    const auto sum = a.cov + b.cov, total = sum + c.cov.Times(two);
    Edge<T, kPlanes> out;
    if constexpr (kPlanes == 1) {
        out.cov.scalar = (two * a.cov.scalar * b.cov.scalar + c.cov.scalar * sum.scalar) / total.scalar;
    } else {
        const auto ac = a.cov + c.cov, bc = b.cov + c.cov, ab = a.cov - b.cov;
        const auto mixed = (b.cov.Times(ac.Determinant()) + a.cov.Times(bc.Determinant())).Times(two);
        out.cov = (mixed + c.cov.Times(ab.Determinant())).Times(Splat<T>(1) / total.Determinant());
        if constexpr (kPlanes == 5) {
            const auto inverse = total.Inverse();
            const auto inputs = bc(inverse(a.mean)) + Splat<T>(kSign) * ac(inverse(b.mean));
            out.mean = Splat<T>(std::sqrt(2.0)) * inputs + ab(inverse(c.mean));
        }
    }
    return out;
}

// Writes what a stage sends right (or left). `out` may be the level whose messages it replaces.
template <bool kForward, size_t kPlanes, class T>
void Stage(const Graph<T>& graph, size_t stage, const T* left, const T* right, T* out) {
    using E = Edge<T, kPlanes>;
    const size_t n = graph.n, half = n / 2, period = size_t{1} << stage;
    const T *cosines = graph.twiddles, *sines = graph.twiddles + half;
    T repeated[2][kLanes<T>];
    if (kPlanes > 1 && period < kLanes<T>) {
        for (size_t j = 0; j < kLanes<T>; ++j)
            repeated[0][j] = cosines[j % period], repeated[1][j] = sines[j % period];
        cosines = repeated[0], sines = repeated[1];
    }
    ForLanes<T>(half, [&](auto at) EPFFT_LAMBDA {
        typename E::K omega;
        if constexpr (kPlanes > 1) {
            const size_t j = at.i & (period - 1);
            omega = {hn::LoadU(Tag<T>(), cosines + j), hn::LoadU(Tag<T>(), sines + j)};
        }
        const E a = E::From([&](size_t p) EPFFT_LAMBDA { return at.Load(left + p * n); });
        const E b =
            E::From([&](size_t p) EPFFT_LAMBDA { return at.Load(left + p * n + half); }).Turned(omega);
        const E plus =
            E::From([&](size_t p) EPFFT_LAMBDA { return at.template Load<Complex<T>>(right + p * n).re; });
        const E minus =
            E::From([&](size_t p) EPFFT_LAMBDA { return at.template Load<Complex<T>>(right + p * n).im; });
        if constexpr (kForward) {
            Butterfly<1>(a, b, minus)
                .WithPlanesOf(Butterfly<-1>(a, b, plus),
                              [&](size_t p, Real<T> even, Real<T> odd)
                                  EPFFT_LAMBDA { at.Store(Complex<T>{even, odd}, out + p * n); });
        } else {
            const E to_b = Butterfly<-1>(plus, minus, a).Turned(Conj(omega));
            Butterfly<1>(plus, minus, b)
                .WithPlanesOf(to_b, [&](size_t p, Real<T> low, Real<T> high) EPFFT_LAMBDA {
                    at.Store(low, out + p * n);
                    at.Store(high, out + p * n + half);
                });
        }
    });
}

// `vague` has room for one level, which stands in for all the leftward messages of a fresh graph.
template <size_t kPlanes, class T>
void Sweep(const ButterflySweep<T>& k, size_t row, T* vague) {
    using E = Edge<T, kPlanes>;
    const size_t n = k.n;
    const auto level = [&](size_t index) { return k.edges[row] + index * kPlanes * n; };
    const GaussianRow<const T, None, typename E::K> site(k.site, row);
    auto widest = Splat<T>(0);
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const E edge{site.Spread(at).Inverse(), {}};
        edge.WithPlanesOf(
            edge, [&](size_t p, Real<T> value, Real<T>) EPFFT_LAMBDA { at.Store(value, level(0) + p * n); });
        widest = hn::Max(widest, edge.cov.scalar);
    });
    if (k.fresh) {
        std::fill_n(vague, n, Largest<T>(widest));
        std::fill_n(vague + n, (kPlanes - 1) * n, T{0});
    }

    const auto right = [&](size_t s, bool unset) {
        return s + 1 == k.stages ? k.freq[row] : unset ? vague : level(s + 1);
    };
    for (size_t s = 0; s < k.stages; ++s)
        Stage<true, kPlanes, T>(k, s, level(s), right(s, k.fresh), level(s + 1));
    for (size_t s = k.stages; s-- > 0;) Stage<false, kPlanes, T>(k, s, level(s), right(s, false), level(s));

    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const auto cavity =
            E::From([&](size_t p) EPFFT_LAMBDA { return at.Load(level(0) + p * n); }).cov.Inverse();
        const auto belief = (cavity + site.Spread(at)).Inverse();
        at.Store(cavity.scalar, k.cavity.scalar[row]);
        at.Store(cavity.skew, k.cavity.skew[row]);
        at.Store(belief.scalar, k.belief.scalar[row]);
        at.Store(belief.skew, k.belief.skew[row]);
    });
}

template <class T>
void Run(const ButterflySweep<T>& k) {
    const Scratch<T> vague(k.planes * k.n);
    for (size_t i = 0; i < k.rows.size; ++i) {
        if (k.planes == 1) {
            Sweep<1, T>(k, k.rows[i], vague);
        } else {
            Sweep<3, T>(k, k.rows[i], vague);
        }
    }
}

// Replaces a level's messages, and returns their change by the paper's test.
template <class T>
double Replace(T* messages, const T* fresh, size_t n, size_t level) {
    const auto half = Splat<T>(std::ldexp(0.5, static_cast<int>(level))), root = hn::Sqrt(half + half);
    auto change = Splat<T>(0), probe = change;
    const auto compare = [&](Real<T> before, Real<T> after) EPFFT_LAMBDA {
        const auto ratio = hn::Abs(after - before) / (Splat<T>(1) + hn::Abs(before));
        change = hn::Max(change, ratio);
        probe = probe + ratio;  // Max would lose a NaN.
    };
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const auto old = Edge<T, 5>::From([&](size_t p) EPFFT_LAMBDA { return at.Load(messages + p * n); });
        const auto now = Edge<T, 5>::From([&](size_t p) EPFFT_LAMBDA { return at.Load(fresh + p * n); });
        compare(half * (old.cov.scalar + old.cov.skew.re), half * (now.cov.scalar + now.cov.skew.re));
        compare(half * (old.cov.scalar - old.cov.skew.re), half * (now.cov.scalar - now.cov.skew.re));
        compare(half * old.cov.skew.im, half * now.cov.skew.im);
        compare(root * old.mean.re, root * now.mean.re);
        compare(root * old.mean.im, root * now.mean.im);
    });
    std::copy_n(fresh, 5 * n, messages);
    return std::isfinite(Total<T>(probe)) ? Largest<T>(change) : std::numeric_limits<double>::infinity();
}

template <class T>
void Run(const ButterflyStages<T>& k) {
    const size_t size = 5 * k.n;
    const Scratch<T> fresh(2 * size * (k.stop - k.first));
    for (size_t i = 0; i < k.rows.size; ++i) {
        T *const rightward = k.rightward[k.rows[i]], *const leftward = k.leftward[k.rows[i]];
        for (size_t s = k.first; s < k.stop; ++s) {
            T* const out = fresh + 2 * size * (s - k.first);
            Stage<true, 5, T>(k, s, rightward + s * size, leftward + (s + 1) * size, out);
            Stage<false, 5, T>(k, s, rightward + s * size, leftward + (s + 1) * size, out + size);
        }
        k.change[i] = 0;
        for (size_t s = k.first; s < k.stop; ++s) {
            const T* const out = fresh + 2 * size * (s - k.first);
            k.change[i] = std::max({k.change[i], Replace(rightward + (s + 1) * size, out, k.n, s + 1),
                                    Replace(leftward + s * size, out + size, k.n, s)});
        }
    }
}

EPFFT_INSTANTIATE(ButterflySweep)
EPFFT_INSTANTIATE(ButterflyStages)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(ButterflySweep)
EPFFT_DISPATCH(ButterflyStages)
}  // namespace epfft
#endif

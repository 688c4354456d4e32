// SPDX-License-Identifier: GPL-3.0-or-later
// Vectors of real numbers, complex numbers and Gaussians, and loops over arrays of any length.
// Compiled once for each target, hence Highway's toggling include guard.
#if defined(EPFFT_LANES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef EPFFT_LANES_INL_H
#undef EPFFT_LANES_INL_H
#else
#define EPFFT_LANES_INL_H
#endif

#include <hwy/highway.h>
#include <hwy/contrib/math/math-inl.h>

#include <type_traits>

#include "gnuradio/epfft/arrays.h"

#define EPFFT_LAMBDA HWY_ATTR __attribute__((always_inline))

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;
using std::size_t;

template <class T>
using Tag = hn::ScalableTag<T>;
template <class T>
using Real = hn::Vec<Tag<T>>;
template <class T>
constexpr size_t kLanes = hn::MaxLanes(Tag<T>());

template <class T>
HWY_INLINE Real<T> Splat(double value) {
    return hn::Set(Tag<T>(), static_cast<T>(value));
}

template <class T>
HWY_INLINE T Total(Real<T> v) {
    return hn::GetLane(hn::SumOfLanes(Tag<T>(), v));
}

template <class T>
HWY_INLINE T Largest(Real<T> v) {
    return hn::GetLane(hn::MaxOfLanes(Tag<T>(), v));
}

// exp(x) for x <= 0, down to minus infinity. Demapping spends most of its time here, so single precision has
// a shorter form than Highway's, with a relative error of about 2e-7 (1 + |x|).
template <class T>
HWY_INLINE Real<T> Decay(Real<T> x) {
    if constexpr (sizeof(T) == 8) {
        return hn::Exp(Tag<T>(), hn::Max(x, Splat<T>(-750)));
    } else {
        // Adding 1.5 * 2^23 + 127 leaves in the low bits the exponent field of 2^round(octaves).
        const auto magic = Splat<T>(12582912 + 127);
        const auto octaves = hn::Max(x * Splat<T>(1.4426950408889634), Splat<T>(-127));
        const auto rounded = octaves + magic, f = octaves - (rounded - magic), square = f * f;
        const auto power = hn::ShiftLeft<23>(hn::BitCast(hn::RebindToUnsigned<Tag<T>>(), rounded));
        // A minimax fit of 2^f for |f| <= 1/2.
        const auto high = Splat<T>(0.240222421) + f * Splat<T>(0.0555073374) +
                          square * (Splat<T>(0.00967151266) + f * Splat<T>(0.00132647269));
        return hn::BitCast(Tag<T>(), power) * (Splat<T>(1) + f * Splat<T>(0.693146978) + square * high);
    }
}

// The logarithm of the sum of exp(term(j)) over j below `count`, in each lane.
template <class T, class Term>
HWY_INLINE Real<T> LogSum(size_t count, Term term) {
    auto best = term(0), sum = Splat<T>(0);
    for (size_t j = 1; j < count; ++j) best = hn::Max(best, term(j));
    for (size_t j = 0; j < count; ++j) sum = sum + Decay<T>(term(j) - best);
    return best + hn::Log(Tag<T>(), sum);
}

// Zero, known when compiling. It lets one formula serve real, circular and skewed Gaussians at their own
// cost.
struct None {};
template <class X>
HWY_INLINE X operator+(X x, None) {
    return x;
}
template <class X>
HWY_INLINE X operator+(None, X x) {
    return x;
}
template <class X>
HWY_INLINE X operator-(X x, None) {
    return x;
}
template <class X>
HWY_INLINE None operator*(X, None) {
    return {};
}
template <class X>
HWY_INLINE None operator*(None, X) {
    return {};
}
HWY_INLINE None operator+(None, None) { return {}; }
HWY_INLINE None operator*(None, None) { return {}; }
HWY_INLINE None operator-(None) { return {}; }

template <class V>
struct Pair {
    V re, im;
};
template <class T>
using Complex = Pair<Real<T>>;

template <class V>
HWY_INLINE Pair<V> operator+(Pair<V> a, Pair<V> b) {
    return {a.re + b.re, a.im + b.im};
}
template <class V>
HWY_INLINE Pair<V> operator-(Pair<V> a, Pair<V> b) {
    return {a.re - b.re, a.im - b.im};
}
template <class V>
HWY_INLINE Pair<V> operator-(Pair<V> a) {
    return {hn::Neg(a.re), hn::Neg(a.im)};
}
template <class V>
HWY_INLINE Pair<V> operator*(V a, Pair<V> b) {
    return {a * b.re, a * b.im};
}
template <class V>
HWY_INLINE Pair<V> operator*(Pair<V> a, Pair<V> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class X>
HWY_INLINE X Conj(X x) {
    return x;
}
template <class V>
HWY_INLINE Pair<V> Conj(Pair<V> z) {
    return {z.re, hn::Neg(z.im)};
}

// Re(conj(a) b)
template <class X>
HWY_INLINE X Dot(X a, X b) {
    return a * b;
}
template <class V>
HWY_INLINE V Dot(Pair<V> a, Pair<V> b) {
    return a.re * b.re + a.im * b.im;
}
template <class X>
HWY_INLINE None Dot(None, Pair<X>) {
    return {};
}
template <class X>
HWY_INLINE auto Norm(X x) {
    return Dot(x, x);
}

template <class M, class V>
HWY_INLINE V Choose(M mask, V a, V b) {
    return hn::IfThenElse(mask, a, b);
}
template <class M, class V>
HWY_INLINE Pair<V> Choose(M mask, Pair<V> a, Pair<V> b) {
    return {hn::IfThenElse(mask, a.re, b.re), hn::IfThenElse(mask, a.im, b.im)};
}

// The symmetric 2x2 matrix z -> scalar z + skew conj(z). K is Complex<T> or None.
template <class T, class K>
struct Matrix {
    Real<T> scalar;
    K skew;

    HWY_INLINE Matrix operator+(Matrix other) const { return {scalar + other.scalar, skew + other.skew}; }
    HWY_INLINE Matrix operator-(Matrix other) const { return {scalar - other.scalar, skew - other.skew}; }
    HWY_INLINE Matrix Times(Real<T> factor) const { return {factor * scalar, factor * skew}; }
    template <class Z>
    HWY_INLINE Z operator()(Z z) const {
        return scalar * z + skew * Conj(z);
    }
    HWY_INLINE Real<T> Determinant() const { return scalar * scalar - Norm(skew); }
    HWY_INLINE Matrix Inverse() const {
        if constexpr (std::is_same_v<K, None>) {
            return {Splat<T>(1) / scalar, skew};
        } else {
            return Matrix{scalar, -skew}.Times(Splat<T>(1) / Determinant());
        }
    }
};

// Element i of an array of X, which is Real<T>, Complex<T> or None, in every lane. A null array holds zeros.
template <class X, class T>
HWY_INLINE X Broadcast([[maybe_unused]] const T* array, [[maybe_unused]] size_t i = 0) {
    if constexpr (std::is_same_v<X, None>) {
        return {};
    } else if constexpr (std::is_same_v<X, Real<T>>) {
        return Splat<T>(array ? array[i] : 0);
    } else {
        return {Splat<T>(array ? array[2 * i] : 0), Splat<T>(array ? array[2 * i + 1] : 0)};
    }
}

template <class X, class T>
HWY_INLINE X Zeros() {
    return Broadcast<X, T>(nullptr);
}

// One row of an array that may be pooled or absent.
template <class T>
struct Row {
    T* data;
    bool pooled;
    Row(const Rows<T>& rows, size_t row) : data(rows[row]), pooled(rows.pooled || !rows) {}
    Row(T* values, bool one) : data(values), pooled(one || !values) {}
};

// Copies `have` values, then repeats the last `period` of them up to `want`. Inlining it would double the
// build time.
template <class T>
HWY_NOINLINE void Pad(const T* from, size_t have, size_t period, T* to, size_t want) {
    for (size_t j = 0; j < want; ++j) to[j] = j < have ? from[j] : to[j - period];
}

// A place in a loop: `count` elements from `i`. A last, partial vector repeats its final element.
template <class T, bool kWhole>
struct At {
    size_t i, count;

    template <class X = Real<T>>
    HWY_INLINE X Load([[maybe_unused]] const T* array) const {
        if constexpr (std::is_same_v<X, None>) {
            return {};
        } else {
            constexpr size_t parts = sizeof(X) / sizeof(Real<T>);
            const T* from = array + parts * i;
            [[maybe_unused]] T padded[parts * kLanes<T>];
            if constexpr (!kWhole) {
                Pad(from, parts * count, parts, padded, parts * kLanes<T>);
                from = padded;
            }
            X x;
            if constexpr (parts == 1) {
                x = hn::LoadU(Tag<T>(), from);
            } else {
                hn::LoadInterleaved2(Tag<T>(), from, x.re, x.im);
            }
            return x;
        }
    }

    template <class X = Real<T>, class U>
    HWY_INLINE X Load(Row<U> row) const {
        return row.pooled ? Broadcast<X, T>(row.data) : Load<X>(row.data);
    }

    template <class X>
    HWY_INLINE void Store([[maybe_unused]] X x, [[maybe_unused]] T* array) const {
        if constexpr (!std::is_same_v<X, None>) {
            constexpr size_t parts = sizeof(X) / sizeof(Real<T>);
            [[maybe_unused]] T padded[parts * kLanes<T>];
            T* to = kWhole ? array + parts * i : padded;
            if constexpr (parts == 1) {
                hn::StoreU(x, Tag<T>(), to);
            } else {
                hn::StoreInterleaved2(x.re, x.im, Tag<T>(), to);
            }
            if constexpr (!kWhole) Pad(padded, parts * count, parts, array + parts * i, parts * count);
        }
    }

    // For sums: zero in the lanes beyond the array.
    HWY_INLINE Real<T> Valid(Real<T> v) const {
        return kWhole ? v : hn::IfThenElseZero(hn::FirstN(Tag<T>(), count), v);
    }
};

template <class T, class Body>
HWY_INLINE void ForLanes(size_t n, Body body) {
    size_t i = 0;
    for (; i + kLanes<T> <= n; i += kLanes<T>) body(At<T, true>{i, kLanes<T>});
    if (i < n) body(At<T, false>{i, n - i});
}

// One batch row of Gaussians with centres of type Z and skews of type K.
template <class U, class Z, class K>
struct GaussianRow {
    using T = std::remove_const_t<U>;
    U* centre;
    Row<U> scalar, skew;

    GaussianRow(const Gaussians<U>& all, size_t row)
        : centre(all.centre[row]), scalar(all.scalar, row), skew(all.skew, row) {}
    template <class Place>
    HWY_INLINE Z Centre(Place at) const {
        return at.template Load<Z>(centre);
    }
    template <class Place>
    HWY_INLINE Matrix<T, K> Spread(Place at) const {
        return {at.Load(scalar), at.template Load<K>(skew)};
    }
};

template <class Centre, class Skew>
struct Form {
    using Z = Centre;
    using K = Skew;
};

// Calls body(Form) with the cheapest types that hold the Gaussians.
template <class T, class Body>
HWY_INLINE void WithForm(bool real, bool skewed, Body body) {
    if (real) {
        body(Form<Real<T>, None>());
    } else if (skewed) {
        body(Form<Complex<T>, Complex<T>>());
    } else {
        body(Form<Complex<T>, None>());
    }
}

}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();
#endif

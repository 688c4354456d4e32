// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/mixture.h"

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "mixture.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

// One component times the cavity. Its weight is exp(exponent) * height.
template <class T, class K>
struct Term {
    Real<T> exponent, height;
    Complex<T> mean;
    Matrix<T, K> cov;
};

template <class T>
HWY_INLINE Row<const T> Component(const Rows<const T>& values, size_t row, size_t index, size_t n,
                                  size_t parts) {
    return {values ? values[row] + index * parts * (values.pooled ? 1 : n) : nullptr, values.pooled};
}

template <class T, class K>
void MatchRow(const MixtureMoments<T>& k, size_t row, Term<T, K>* terms) {
    using Z = Complex<T>;
    const size_t n = k.cavity.n;
    const GaussianRow<const T, Z, K> cavity(k.cavity, row);
    ForLanes<T>(n, [&](auto at) EPFFT_LAMBDA {
        const auto seen_cov = cavity.Spread(at).Inverse();
        const Z seen = seen_cov(cavity.Centre(at));
        auto best = Splat<T>(-std::numeric_limits<double>::infinity());
        for (size_t c = 0; c < k.count; ++c) {
            const Z mean = at.template Load<Z>(Component(k.means, row, c, n, 2));
            const Matrix<T, K> cov{at.Load(Component(k.vars, row, c, n, 1)),
                                   at.template Load<K>(Component(k.pseudos, row, c, n, 2))};
            const auto total = seen_cov + cov, inverse = total.Inverse();
            const Z error = seen - mean, pull = inverse(error);
            Term<T, K>& term = terms[c];
            term.exponent = at.Load(Component(k.log_weights, row, c, n, 1)) - Dot(error, pull);
            term.mean = mean + cov(pull);
            if constexpr (std::is_same_v<K, None>) {
                term.height = inverse.scalar;
                term.cov = seen_cov.Times(cov.scalar * inverse.scalar);
            } else {
                const auto share = Splat<T>(1) / total.Determinant();
                term.height = hn::Sqrt(share);
                term.cov =
                    seen_cov.Times(cov.Determinant() * share) + cov.Times(seen_cov.Determinant() * share);
            }
            best = hn::Max(best, term.exponent);
        }

        auto total = Splat<T>(0), var = total;
        Z centre = Zeros<Z, T>(), pseudo = centre;
        for (size_t c = 0; c < k.count; ++c) {
            terms[c].height = terms[c].height * Decay<T>(terms[c].exponent - best);
            total = total + terms[c].height;
        }
        // A quotient gives a lone component a weight of exactly 1. With a reciprocal, its mean would miss the
        // centre by a rounding error, whose square would outweigh a small variance.
        for (size_t c = 0; c < k.count; ++c) {
            terms[c].height = terms[c].height / total;
            centre = centre + terms[c].height * terms[c].mean;
        }
        for (size_t c = 0; c < k.count; ++c) {
            const Z offset = terms[c].mean - centre;
            const auto weight = terms[c].height;
            var = var + weight * (terms[c].cov.scalar + Norm(offset));
            pseudo = pseudo + weight * (terms[c].cov.skew + offset * offset);
        }
        at.Store(centre, k.out.centre[row]);
        at.Store(var, k.out.scalar[row]);
        if (k.out.skew) at.Store(pseudo, k.out.skew[row]);
    });
}

template <class T, class K>
void MatchRows(const MixtureMoments<T>& k) {
    const Scratch<Term<T, K>> terms(k.count);
    for (size_t i = 0; i < k.rows.size; ++i) MatchRow<T, K>(k, k.rows[i], terms);
}

template <class T>
void Run(const MixtureMoments<T>& k) {
    if (k.cavity.skew || k.pseudos) {
        MatchRows<T, Complex<T>>(k);
    } else {
        MatchRows<T, None>(k);
    }
}

EPFFT_INSTANTIATE(MixtureMoments)

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_DISPATCH(MixtureMoments)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/window.h"

#include <complex>
#include <vector>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "window.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

using Number = std::complex<double>;
using Z = Complex<double>;
constexpr size_t kWidth = kLanes<double>, kStrip = 2 * kWidth;

// A square matrix, stored in strips of columns so that a walk down a strip is contiguous. Each row of a strip
// is its real parts, then its imaginary parts.
class Strips {
  public:
    void Clear(size_t n) {
        n_ = n;
        values_.assign((n + kStrip - 1) / kStrip * n * 2 * kStrip, 0);
    }
    Number Get(size_t row, size_t column) const {
        const double* at = &values_[Index(row, column)];
        return {at[0], at[kStrip]};
    }
    void Set(size_t row, size_t column, Number value) {
        double* at = &values_[Index(row, column)];
        at[0] = value.real(), at[kStrip] = value.imag();
    }

    // Writes the sum of weights[j] * row j, over `first` <= j < `stop`, for the strip that starts at
    // `column`.
    HWY_INLINE void Combine(const Number* weights, size_t first, size_t stop, size_t column,
                            Number* out) const {
        const Tag<double> d;
        Z straight[2] = {Zeros<Z, double>(), Zeros<Z, double>()}, crossed[2] = {straight[0], straight[0]};
        const double* row = values_.data() + Index(first, column);
        for (size_t j = first; j < stop; ++j, row += 2 * kStrip) {
            const auto re = Splat<double>(weights[j].real()), im = Splat<double>(weights[j].imag());
            for (size_t half = 0; half < 2; ++half) {
                const Z entry{hn::LoadU(d, row + half * kWidth), hn::LoadU(d, row + kStrip + half * kWidth)};
                straight[half] = straight[half] + re * entry;
                crossed[half] = crossed[half] + im * entry;
            }
        }
        for (size_t half = 0; half < 2; ++half) {
            hn::StoreInterleaved2(straight[half].re - crossed[half].im, straight[half].im + crossed[half].re,
                                  d, reinterpret_cast<double*>(out + column + half * kWidth));
        }
    }

  private:
    size_t Index(size_t row, size_t column) const {
        return (column / kStrip * n_ + row) * 2 * kStrip + column % kStrip;
    }
    size_t n_ = 0;
    std::vector<double> values_;
};

struct Tap {
    size_t shape, delay;
    double scale;
};

class Window {
  public:
    explicit Window(const WindowPosterior& k) : k_(k) {}

    void Solve(size_t row) {
        const size_t all = k_.shapes * k_.size;
        taps_.clear();
        for (size_t i = 0; i < all; ++i) {
            const double power = k_.power[row][i];
            if (power > 0) taps_.push_back({i / k_.size, i % k_.size, std::sqrt(power)});
        }
        weights_.resize(taps_.size()), sums_.resize(taps_.size() + kStrip);
        if (!Factor(reinterpret_cast<const Number*>(k_.gram[row]))) {
            root_.Clear(taps_.size());
            for (size_t i = 0; i < taps_.size(); ++i) root_.Set(i, i, 1);
        }
        Means(reinterpret_cast<const Number*>(k_.shift[row]), reinterpret_cast<Number*>(k_.mean) + row * all);
        Covariances(k_.var + row * all, reinterpret_cast<Number*>(k_.lags) + row * all * k_.shapes);
    }

  private:
    size_t Place(const Tap& a) const { return a.shape * k_.size + a.delay; }
    size_t Lag(const Tap& a, const Tap& b) const {
        return (a.shape * k_.shapes + b.shape) * k_.size + a.delay - b.delay +
               (a.delay < b.delay ? k_.size : 0);
    }

    // The scaled precision is Uᴴ U. Row by row, this finds U and the lower triangle root = U⁻ᴴ.
    bool Factor(const Number* gram) {
        const size_t n = taps_.size();
        upper_.Clear(n), root_.Clear(n);
        for (size_t i = 0; i < n; ++i) {
            for (size_t j = 0; j < i; ++j) weights_[j] = -std::conj(upper_.Get(j, i));
            for (size_t c = i / kStrip * kStrip; c < n; c += kStrip)
                upper_.Combine(weights_.data(), 0, i, c, sums_.data());
            for (size_t c = i; c < n; ++c)
                sums_[c] += taps_[i].scale * taps_[c].scale * gram[Lag(taps_[i], taps_[c])];
            const double pivot = 1 + sums_[i].real();
            if (!(pivot > 0)) return false;
            const double share = 1 / std::sqrt(pivot);
            for (size_t c = i + 1; c < n; ++c) upper_.Set(i, c, share * sums_[c]);
            for (size_t c = 0; c < i; c += kStrip) root_.Combine(weights_.data(), c, i, c, sums_.data());
            for (size_t c = 0; c < i; ++c) root_.Set(i, c, share * sums_[c]);
            root_.Set(i, i, share);
        }
        return true;
    }

    void Means(const Number* shift, Number* mean) {
        const size_t n = taps_.size();
        for (size_t i = 0; i < n; ++i) sums_[i] = taps_[i].scale * shift[Place(taps_[i])];
        for (size_t i = 0; i < n; ++i) {
            double re = 0, im = 0;
            for (size_t c = 0; c <= i; ++c) {
                const Number entry = root_.Get(i, c);
                re += entry.real() * sums_[c].real() - entry.imag() * sums_[c].imag();
                im += entry.real() * sums_[c].imag() + entry.imag() * sums_[c].real();
            }
            weights_[i] = {re, -im};
        }
        for (size_t c = 0; c < n; c += kStrip) root_.Combine(weights_.data(), c, n, c, sums_.data());
        std::fill_n(mean, k_.shapes * k_.size, Number());
        for (size_t i = 0; i < n; ++i) mean[Place(taps_[i])] = taps_[i].scale * std::conj(sums_[i]);
    }

    void Covariances(double* var, Number* lags) {
        const size_t n = taps_.size();
        std::fill_n(var, k_.shapes * k_.size, 0.0);
        std::fill_n(lags, k_.shapes * k_.shapes * k_.size, Number());
        for (size_t i = 0; i < n; ++i) {
            const Tap& tap = taps_[i];
            for (size_t j = i; j < n; ++j) weights_[j] = tap.scale * std::conj(root_.Get(j, i));
            for (size_t c = 0; c <= i; c += kStrip) root_.Combine(weights_.data(), i, n, c, sums_.data());
            for (size_t c = 0; c < i; ++c) {
                const Number entry = taps_[c].scale * sums_[c];
                lags[Lag(tap, taps_[c])] += entry;
                lags[Lag(taps_[c], tap)] += std::conj(entry);
            }
            lags[Lag(tap, tap)] += var[Place(tap)] = tap.scale * sums_[i].real();
        }
    }

    const WindowPosterior& k_;
    std::vector<Tap> taps_;
    std::vector<Number> weights_, sums_;
    Strips upper_, root_;
};

void SolveWindows(const WindowPosterior& k) {
    Window window(k);
    for (size_t row = 0; row < k.batch; ++row) window.Solve(row);
}

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_EXPORT(WindowPosterior, SolveWindows)
}  // namespace epfft
#endif

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/window.h"

#include <complex>
#include <vector>

#include "dispatch.h"
#include "fft.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "window.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

using Number = std::complex<double>;
using Z = Complex<double>;
constexpr size_t kWidth = kLanes<double>;
// The pivots whose updates go over the matrix together. With four, arithmetic and not memory sets the pace.
constexpr size_t kPivots = 4;

struct Tap {
    size_t shape, delay;
    double scale;
};

// A vector in whole SIMD widths: each is its real parts, then its imaginary parts.
struct Split {
    double* data;

    static size_t Doubles(size_t n) { return (n + kWidth - 1) / kWidth * 2 * kWidth; }
    double* Place(size_t i) const { return data + 2 * i - i % kWidth; }
    Number Get(size_t i) const { return {Place(i)[0], Place(i)[kWidth]}; }
    void Set(size_t i, Number z) const { Place(i)[0] = z.real(), Place(i)[kWidth] = z.imag(); }
    HWY_INLINE Z Load(size_t i) const {
        return {hn::Load(Tag<double>(), data + 2 * i), hn::Load(Tag<double>(), data + 2 * i + kWidth)};
    }
    HWY_INLINE void Store(size_t i, Z z) const {
        hn::Store(z.re, Tag<double>(), data + 2 * i), hn::Store(z.im, Tag<double>(), data + 2 * i + kWidth);
    }
};

HWY_INLINE Z Everywhere(Number z) { return {Splat<double>(z.real()), Splat<double>(z.imag())}; }

// sum - a conj(b)
HWY_INLINE Z Lessened(Z sum, Z a, Z b) {
    return {hn::NegMulAdd(a.im, b.im, hn::NegMulAdd(a.re, b.re, sum.re)),
            hn::MulAdd(a.re, b.im, hn::NegMulAdd(a.im, b.re, sum.im))};
}

// The sweep operator on the lower triangle of the scaled precision, with the shifts as one more row. It
// leaves minus the inverse and the solution. These are the operations of an inversion by Cholesky factors, in
// one pass.
class Window {
  public:
    Window(size_t shapes, size_t size, bool dense = false) : shapes_(shapes), size_(size), dense_(dense) {}

    // gram(q, r, lag) gives the likelihood's precision, and add(q, r, lag, entry) takes the covariance. In a
    // dense window, `lag` is the place of the two delays in a square matrix.
    template <class Gram, class Add>
    HWY_INLINE void Solve(const double* power, const Number* shift, Gram gram, Number* mean, double* var,
                          Add add) {
        taps_.clear();
        for (size_t i = 0; i < shapes_ * size_; ++i) {
            if (power[i] > 0) taps_.push_back({i / size_, i % size_, std::sqrt(power[i])});
        }
        Fill(gram, shift);
        if (!Sweep()) {
            Fill([](size_t, size_t, size_t) EPFFT_LAMBDA { return Number(); }, shift);
            Sweep();
        }
        Read(mean, var, add);
    }

    // Returns the means for other shifts, under the covariance of the last `Solve`.
    HWY_INLINE void SolveAgain(const Number* shift, Number* mean) const {
        const size_t n = taps_.size();
        const Split scaled = columns_[0], sums = columns_[1];
        std::fill_n(scaled.data, Split::Doubles(n + 1), 0.0),
            std::fill_n(sums.data, Split::Doubles(n + 1), 0.0);
        // Only the lower triangle is kept, so each row stands for its column too.
        for (size_t i = 0; i < n; ++i) {
            const Number own = taps_[i].scale * shift[Place(taps_[i])];
            const size_t whole = i / kWidth * kWidth;
            Z row = Zeros<Z, double>();
            for (size_t c = 0; c < whole; c += kWidth) {
                const Z entries = rows_[i].Load(c);
                row = row + entries * scaled.Load(c);
                sums.Store(c, Lessened(sums.Load(c), Everywhere(own), entries));
            }
            Number total =
                Number(Total<double>(row.re), Total<double>(row.im)) + rows_[i].Get(i).real() * own;
            for (size_t c = whole; c < i; ++c) {
                total += rows_[i].Get(c) * scaled.Get(c);
                sums.Set(c, sums.Get(c) - std::conj(rows_[i].Get(c)) * own);
            }
            scaled.Set(i, own), sums.Set(i, -total);
        }
        std::fill_n(mean, shapes_ * size_, Number());
        for (size_t i = 0; i < n; ++i) mean[Place(taps_[i])] = taps_[i].scale * sums.Get(i);
    }

  private:
    size_t Place(const Tap& a) const { return a.shape * size_ + a.delay; }
    size_t Lag(const Tap& a, const Tap& b) const {
        return dense_ ? a.delay * size_ + b.delay : a.delay - b.delay + (a.delay < b.delay ? size_ : 0);
    }

    void Allocate(size_t n) {
        size_t total = kPivots * Split::Doubles(n);
        for (size_t i = 0; i < n; ++i) total += Split::Doubles(i + 1);
        if (total > capacity_) memory_ = std::make_unique<Scratch<double>>(capacity_ = total);
        double* next = *memory_;
        std::fill_n(next, total, 0.0);
        for (Split& column : columns_) column.data = next, next += Split::Doubles(n);
        rows_.resize(n);
        for (size_t i = 0; i < n; ++i) rows_[i].data = next, next += Split::Doubles(i + 1);
    }

    template <class Gram>
    HWY_INLINE void Fill(Gram gram, const Number* shift) {
        const size_t n = taps_.size();
        Allocate(n + 1);
        for (size_t i = 0; i < n; ++i) {
            const Tap& tap = taps_[i];
            for (size_t c = 0; c <= i; ++c)
                rows_[i].Set(
                    c, tap.scale * taps_[c].scale * gram(tap.shape, taps_[c].shape, Lag(tap, taps_[c])));
            rows_[i].Place(i)[0] += 1;
            rows_[n].Set(i, tap.scale * std::conj(shift[Place(tap)]));
        }
    }

    bool Sweep() {
        const size_t n = taps_.size();
        for (size_t first = 0; first < n; first += kPivots) {
            double shares[kPivots] = {};
            for (size_t p = 0; p < std::min(kPivots, n - first); ++p) {
                if (!TakeColumn(first + p, p, shares)) return false;
            }
            for (size_t i = 0; i <= n; ++i) {
                Z weights[kPivots];
                for (size_t p = 0; p < kPivots; ++p) weights[p] = Everywhere(shares[p] * columns_[p].Get(i));
                const Split row = rows_[i];
                for (size_t c = 0; c <= i; c += kWidth) {
                    Z sum = row.Load(c);
                    for (size_t p = 0; p < kPivots; ++p) sum = Lessened(sum, weights[p], columns_[p].Load(c));
                    row.Store(c, sum);
                }
            }
        }
        return true;
    }

    // Moves the pivot's column out of the matrix, after the `p` updates that are pending. With -1 in the
    // pivot's own place, its update then writes the swept column back.
    bool TakeColumn(size_t pivot, size_t p, double* shares) {
        const Split column = columns_[p], row = rows_[pivot];
        for (size_t c = 0; c <= pivot; c += kWidth) {
            column.Store(c, Conj(row.Load(c)));
            row.Store(c, Zeros<Z, double>());
        }
        for (size_t i = pivot + 1; i < rows_.size(); ++i)
            column.Set(i, rows_[i].Get(pivot)), rows_[i].Set(pivot, 0);
        for (size_t before = 0; before < p; ++before) {
            const Z weight = Everywhere(shares[before] * columns_[before].Get(pivot));
            for (size_t c = 0; c < rows_.size(); c += kWidth)
                column.Store(c, Lessened(column.Load(c), columns_[before].Load(c), weight));
            columns_[before].Set(pivot, 0);
        }
        const double diagonal = column.Get(pivot).real();
        shares[p] = 1 / diagonal;
        column.Set(pivot, -1);
        return diagonal > 0;
    }

    template <class Add>
    HWY_INLINE void Read(Number* mean, double* var, Add add) const {
        const size_t n = taps_.size();
        std::fill_n(mean, shapes_ * size_, Number()), std::fill_n(var, shapes_ * size_, 0.0);
        for (size_t i = 0; i < n; ++i) {
            const Tap& tap = taps_[i];
            mean[Place(tap)] = tap.scale * std::conj(rows_[n].Get(i));
            for (size_t c = 0; c < i; ++c) {
                const Number entry = -tap.scale * taps_[c].scale * rows_[i].Get(c);
                add(tap.shape, taps_[c].shape, Lag(tap, taps_[c]), entry);
                add(taps_[c].shape, tap.shape, Lag(taps_[c], tap), std::conj(entry));
            }
            var[Place(tap)] = -tap.scale * tap.scale * rows_[i].Get(i).real();
            add(tap.shape, tap.shape, Lag(tap, tap), var[Place(tap)]);
        }
    }

    const size_t shapes_, size_;
    const bool dense_;
    std::vector<Tap> taps_;
    std::unique_ptr<Scratch<double>> memory_;
    size_t capacity_ = 0;
    std::vector<Split> rows_;
    Split columns_[kPivots] = {};
};

Number* Numbers(double* values) { return reinterpret_cast<Number*>(values); }
const Number* Numbers(const double* values) { return reinterpret_cast<const Number*>(values); }

void SolveWindows(const WindowPosterior& k) {
    Window window(k.shapes, k.size);
    const size_t all = k.shapes * k.size;
    for (size_t row = 0; row < k.batch; ++row) {
        const Number* gram = Numbers(k.gram[row]);
        Number* lags = Numbers(k.lags) + row * all * k.shapes;
        std::fill_n(lags, all * k.shapes, Number());
        window.Solve(
            k.power[row], Numbers(k.shift[row]),
            [&](size_t q, size_t r, size_t lag)
                EPFFT_LAMBDA { return gram[(q * k.shapes + r) * k.size + lag]; },
            Numbers(k.mean) + row * all, k.var + row * all,
            [&](size_t q, size_t r, size_t lag, Number entry)
                EPFFT_LAMBDA { lags[(q * k.shapes + r) * k.size + lag] += entry; });
    }
}

void SolveDense(const DensePosterior& k) {
    Window window(k.shapes, k.size, true);
    const size_t all = k.shapes * k.size;
    for (size_t row = 0; row < k.batch; ++row) {
        const Number* gram = Numbers(k.gram[row]);
        double* spread = k.spread + row * k.shapes * k.shapes;
        std::fill_n(spread, k.shapes * k.shapes, 0.0);
        window.Solve(
            k.power[row], Numbers(k.shift[row]),
            [&](size_t q, size_t r, size_t pair) EPFFT_LAMBDA {
                const double* weights = k.weights + (q * k.shapes + r) * k.products;
                Number sum;
                for (size_t p = 0; p < k.products; ++p) {
                    if (weights[p] != 0) sum += weights[p] * gram[p * k.size * k.size + pair];
                }
                return sum;
            },
            Numbers(k.mean) + row * all, k.var + row * all,
            [&](size_t q, size_t r, size_t pair, Number entry)
                EPFFT_LAMBDA { spread[q * k.shapes + r] += k.overlap[row][pair] * entry.real(); });
    }
}

// The transforms between the band and the circle of delays. Real values on the carriers go two at a time, as
// the parts of complex ones.
class Band {
  public:
    explicit Band(const CarrierPosterior& k)
        : k_(k), fft_(k.size, false), bins_(Numbers(fft_.freq)), delays_(Numbers(fft_.time)) {}

    HWY_INLINE void ToDelays(const Number* values, Number* out) const {
        std::copy_n(values, k_.n, bins_);
        Adjoint();
        std::copy_n(delays_, k_.size, out);
    }

    // Takes `count` rows, an odd number.
    HWY_INLINE void ToDelays(const double* values, size_t count, Number* out) const {
        for (size_t p = 0; p + 1 < count; p += 2, values += 2 * k_.n, out += 2 * k_.size) {
            for (size_t i = 0; i < k_.n; ++i) bins_[i] = {values[i], values[k_.n + i]};
            Adjoint();
            out[0] = delays_[0].real(), out[k_.size] = delays_[0].imag();
            for (size_t l = 1; l < k_.size; ++l) {
                const Number z = 0.5 * delays_[l], mirror = 0.5 * delays_[k_.size - l];
                out[l] = z + std::conj(mirror);
                out[k_.size + l] = {z.imag() + mirror.imag(), mirror.real() - z.real()};
            }
        }
        std::copy_n(values, k_.n, bins_);
        Adjoint();
        std::copy_n(delays_, k_.size, out);
    }

    // Calls put(carrier, value) for all N.
    template <class Put>
    HWY_INLINE void FromDelays(const Number* values, Put put) const {
        std::copy_n(values, k_.size, delays_);
        fft_.Forward();
        for (size_t i = 0; i < k_.start; ++i) put(i, bins_[k_.size - k_.start + i]);
        for (size_t i = k_.start; i < k_.fft_len; ++i) put(i, bins_[i - k_.start]);
    }

    // Writes `count` real rows, an odd number, from delays that hold two in each row.
    HWY_INLINE void FromDelays(const Number* values, size_t count, double* out) const {
        for (size_t p = 0; p + 1 < count; p += 2, values += k_.size, out += 2 * k_.fft_len) {
            double* next = out + k_.fft_len;
            FromDelays(values,
                       [=](size_t i, Number z) EPFFT_LAMBDA { out[i] = z.real(), next[i] = z.imag(); });
        }
        FromDelays(values, [=](size_t i, Number z) EPFFT_LAMBDA { out[i] = z.real(); });
    }

  private:
    HWY_INLINE void Adjoint() const {
        std::fill(bins_ + k_.n, bins_ + k_.size, Number());
        fft_.Adjoint();
    }

    const CarrierPosterior& k_;
    const Fft<double> fft_;
    Number *const bins_, *const delays_;
};

// Calls body(p, weight) for the polynomials that make up the product of q and r.
template <class Body>
HWY_INLINE void ForProduct(const CarrierPosterior& k, size_t q, size_t r, Body body) {
    const double* weights = k.weights + (q * k.probed + r) * (2 * k.probed - 1);
    for (size_t p = q > r ? q - r : r - q; p <= q + r; p += 2) body(p, weights[p]);
}

void Residual(const CarrierPosterior& k, size_t row, const Number* response) {
    const double* solved = reinterpret_cast<const double*>(response + k.start);
    for (size_t q = 0; q < k.probed; ++q) {
        ForLanes<double>(k.n, [&](auto at) EPFFT_LAMBDA {
            Z left = at.template Load<Z>(k.shift[row] + 2 * q * k.n);
            for (size_t r = 0; r < k.shapes; ++r) {
                Real<double> pair = Splat<double>(0);
                ForProduct(k, q, r, [&](size_t p, double weight) EPFFT_LAMBDA {
                    pair = pair + Splat<double>(weight) * at.Load(k.precision[row] + p * k.n);
                });
                left = left - pair * at.template Load<Z>(solved + 2 * r * k.fft_len);
            }
            at.Store(left, k.residual + 2 * (row * k.probed + q) * k.n);
        });
    }
}

// Frames with one pattern of pilots, one noise and one prior share their covariance.
bool IsLikeTheLast(const CarrierPosterior& k, size_t row) {
    const auto same = [row](const Rows<const double>& rows, size_t count) {
        return std::equal(rows[row], rows[row] + count, rows[row - 1]);
    };
    return row && same(k.precision, (2 * k.shapes - 1) * k.n) && same(k.power, k.shapes * k.size);
}

void SolveCarriers(const CarrierPosterior& k) {
    Window window(k.shapes, k.size);
    const Band band(k);
    const size_t width = 2 * k.shapes - 1, all = k.shapes * k.size;
    std::vector<Number> shift(all), gram(width * k.size), lags(all);
    for (size_t row = 0; row < k.batch; ++row) {
        for (size_t q = 0; q < k.shapes; ++q)
            band.ToDelays(Numbers(k.shift[row]) + q * k.n, &shift[q * k.size]);
        Number *mean = Numbers(k.mean) + row * all,
               *response = Numbers(k.response) + row * k.shapes * k.fft_len;
        double *var = k.var + row * all, *response_var = k.response_var + row * width * k.fft_len;
        if (IsLikeTheLast(k, row)) {
            window.SolveAgain(shift.data(), mean);
            std::copy_n(var - all, all, var);
            std::copy_n(response_var - width * k.fft_len, width * k.fft_len, response_var);
        } else {
            band.ToDelays(k.precision[row], width, gram.data());
            std::fill(lags.begin(), lags.end(), Number());
            window.Solve(
                k.power[row], shift.data(),
                [&](size_t q, size_t r, size_t lag) EPFFT_LAMBDA {
                    Number sum;
                    ForProduct(k, q, r, [&](size_t p, double weight) EPFFT_LAMBDA {
                        sum += weight * gram[p * k.size + lag];
                    });
                    return sum;
                },
                mean, var,
                [&](size_t q, size_t r, size_t lag, Number entry) EPFFT_LAMBDA {
                    ForProduct(k, q, r, [&](size_t p, double weight) EPFFT_LAMBDA {
                        lags[p / 2 * k.size + lag] +=
                            weight * (p % 2 ? Number(-entry.imag(), entry.real()) : entry);
                    });
                });
            band.FromDelays(lags.data(), width, response_var);
        }
        for (size_t q = 0; q < k.shapes; ++q) {
            Number* out = response + q * k.fft_len;
            band.FromDelays(mean + q * k.size, [out](size_t i, Number z) EPFFT_LAMBDA { out[i] = z; });
        }
        Residual(k, row, response);
    }
}

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_EXPORT(WindowPosterior, SolveWindows)
EPFFT_EXPORT(DensePosterior, SolveDense)
EPFFT_EXPORT(CarrierPosterior, SolveCarriers)
}  // namespace epfft
#endif

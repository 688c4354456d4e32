// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/moving.h"

#include <cstring>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "moving.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

using V = Real<float>;
using Z = Complex<float>;
constexpr size_t kWidth = kLanes<float>;
constexpr float kLeastPrecision = 1e-5f;

constexpr size_t Whole(size_t n) { return (n + kWidth - 1) / kWidth * kWidth; }
HWY_INLINE V At(const float* values) { return hn::LoadU(Tag<float>(), values); }
HWY_INLINE Z At(const float* re, size_t pitch) { return {At(re), At(re + pitch)}; }
HWY_INLINE void Put(Z z, float* re, size_t pitch) {
    hn::StoreU(z.re, Tag<float>(), re), hn::StoreU(z.im, Tag<float>(), re + pitch);
}

// sum + conj(a) b, sum - conj(a) b and sum - a b, in fused steps.
HWY_INLINE Z AddInner(Z sum, Z a, Z b) {
    return {hn::MulAdd(a.im, b.im, hn::MulAdd(a.re, b.re, sum.re)),
            hn::NegMulAdd(a.im, b.re, hn::MulAdd(a.re, b.im, sum.im))};
}
HWY_INLINE Z SubInner(Z sum, Z a, Z b) { return AddInner(sum, -a, b); }
HWY_INLINE Z SubProduct(Z sum, Z a, Z b) { return AddInner(sum, {hn::Neg(a.re), a.im}, b); }

// Sequences with their real and imaginary parts `pitch` apart, and zeros wherever nothing is written.
struct Planes {
    Planes(size_t count, size_t n) : pitch(Whole(n) + kWidth), values(2 * count * pitch) {
        std::fill_n(values + 0, 2 * count * pitch, 0.f);
    }
    float* operator[](size_t index) const { return values + 2 * index * pitch; }
    const size_t pitch;
    const Scratch<float> values;
};

// The columns of H, a tile of symbols at a time so that they stay in cache.
class Columns {
  public:
    static constexpr size_t kTile = 64;

    explicit Columns(const SymbolEquations& k)
        : k_(k),
          length_(kTile + Whole(k.width)),
          basis_(k.order, k.periods + 2 * k.span + length_),
          seen_(k.branches, k.periods + 2 * k.span + length_),
          scales_(1, k.periods + k.span + length_),
          columns_(k.branches * k.width, length_),
          sums_(k.width + 1, kTile) {}

    // Returns how many taps the row has.
    size_t Begin(size_t row) {
        row_ = row, first_ = k_.span, order_ = 0;
        size_t end = 0;
        for (size_t i = 0; i < 2 * k_.order * k_.branches * k_.span; ++i) {
            if (k_.gains[row][i] == 0) continue;
            first_ = std::min(first_, i / 2 % k_.span), end = std::max(end, i / 2 % k_.span + 1);
            order_ = i / (2 * k_.branches * k_.span) + 1;
        }
        reach_ = end ? std::min(end - first_, k_.width) : 0;
        ForLanes<float>(k_.periods, [&](auto at) EPFFT_LAMBDA {
            const V root = at.Valid(hn::Sqrt(at.Load(k_.weights[row])));
            const size_t to = at.i + k_.span - 1;
            for (size_t q = 0; q < order_; ++q)
                hn::StoreU(root * at.Load(k_.basis + q * k_.periods), Tag<float>(), basis_[q] + to);
            for (size_t s = 0; s < k_.branches; ++s)
                Put(root * at.template Load<Z>(k_.samples[row] + 2 * s * k_.periods), seen_[s] + to,
                    seen_.pitch);
        });
        for (size_t u = 0; u < k_.count; ++u) {
            float* const scale = scales_[0] + k_.places[u];
            scale[0] = k_.scales[row][2 * u], scale[scales_.pitch] = k_.scales[row][2 * u + 1];
        }
        return reach_;
    }

    // Afterwards Copy(d, i) gives the entry (start + i + d, start + i), and Copy(width, i) that of the
    // vector.
    void Tile(size_t start) const {
        for (size_t s = 0; s < k_.branches; ++s) {
            for (size_t l = 0; l < reach_; ++l) Fill(s, l, start);
        }
        for (size_t d = 0; d < reach_; ++d) {
            Sum(d, d, [&](size_t s, size_t l, size_t i) EPFFT_LAMBDA {
                return Pair<Z>{Column(s, l - d, i + d), Column(s, l, i)};
            });
        }
        Sum(k_.width, 0, [&](size_t s, size_t l, size_t i) EPFFT_LAMBDA {
            return Pair<Z>{Column(s, l, i), At(seen_[s] + start + i + first_ + l, seen_.pitch)};
        });
    }

    HWY_INLINE void Copy(size_t d, size_t i, float* to) const { std::memcpy(to, sums_[d] + 2 * i, 8); }

  private:
    // Sums inner products over the branches and the taps from `tap` on. Several vectors hide each other's
    // latency.
    template <class Factors>
    HWY_INLINE void Sum(size_t slot, size_t tap, Factors factors) const {
        constexpr size_t kVectors = 4;
        for (size_t i = 0; i < kTile; i += kVectors * kWidth) {
            Z sums[kVectors];
            for (Z& sum : sums) sum = Zeros<Z, float>();
            for (size_t s = 0; s < k_.branches; ++s) {
                for (size_t l = tap; l < reach_; ++l) {
                    for (size_t v = 0; v < kVectors; ++v) {
                        const auto [a, b] = factors(s, l, i + v * kWidth);
                        sums[v] = AddInner(sums[v], a, b);
                    }
                }
            }
            for (size_t v = 0; v < kVectors; ++v)
                hn::StoreInterleaved2(sums[v].re, sums[v].im, Tag<float>(),
                                      sums_[slot] + 2 * (i + v * kWidth));
        }
    }

    HWY_INLINE Z Column(size_t s, size_t l, size_t i) const {
        return At(columns_[s * k_.width + l] + i, columns_.pitch);
    }

    HWY_INLINE void Fill(size_t s, size_t l, size_t start) const {
        for (size_t i = 0; i < kTile + reach_; i += kWidth) {
            Z sum = Zeros<Z, float>();
            for (size_t q = 0; q < order_; ++q) {
                const Z gain = Broadcast<Z>(k_.gains[row_], (q * k_.branches + s) * k_.span + first_ + l);
                sum = sum + At(basis_[q] + start + i + first_ + l) * gain;
            }
            Put(sum * At(scales_[0] + start + i, scales_.pitch), columns_[s * k_.width + l] + i,
                columns_.pitch);
        }
    }

    const SymbolEquations& k_;
    const size_t length_;
    const Planes basis_, seen_, scales_, columns_, sums_;
    size_t row_ = 0, first_ = 0, reach_ = 0, order_ = 0;
};

void Equations(const SymbolEquations& k) {
    Columns columns(k);
    for (size_t row = 0; row < k.batch; ++row) {
        float *const band = k.band[row], *const shift = k.shift[row];
        const size_t reach = columns.Begin(row), count = k.count, width = k.width;
        std::fill_n(band, 2 * count * width, 0.f);
        for (size_t u = 0, start = 0; u < count; ++u) {
            const auto place = static_cast<size_t>(k.places[u]);
            if (!u || place >= start + Columns::kTile) columns.Tile(start = place);
            columns.Copy(width, place - start, shift + 2 * u);
            for (size_t v = u; v < count && k.places[v] - place < reach; ++v)
                columns.Copy(k.places[v] - place, place - start, band + 2 * (u * width + v - u));
        }
    }
}

// The recursions are too short to vectorize along a row, so each lane takes a block of its own.
class Band {
  public:
    explicit Band(const BandCavities& k)
        : k_(k),
          pitch_(k.width + 2),
          items_((k.count + k.width) * pitch_),
          inverse_(k.width * k.width),
          beside_(k.width) {}

    void Solve(size_t first, size_t lanes) const {
        std::fill_n(Item(k_.count), k_.width * pitch_, Zeros<Z, float>());
        for (size_t i = 0, loaded = 0; i < k_.count; ++i) {
            for (; loaded < std::min(i + k_.width + 1, k_.count); ++loaded) Gather(loaded, first, lanes);
            Eliminate(i);
        }
        std::fill_n(inverse_ + 0, k_.width * k_.width, Zeros<Z, float>());
        for (size_t i = k_.count; i-- > 0;) Substitute(i);
        for (size_t lane = 0; lane < lanes; ++lane) Scatter(k_.rows[first + lane], lane);
    }

  private:
    // A symbol's column of the band, then its mean, then its site's precision and its variance.
    Z* Item(size_t i) const { return items_ + i * pitch_; }
    Z& Mean(size_t i) const { return Item(i)[k_.width]; }
    V& Own(size_t i) const { return Item(i)[k_.width + 1].re; }
    V& Var(size_t i) const { return Item(i)[k_.width + 1].im; }

    HWY_INLINE void Gather(size_t i, size_t first, size_t lanes) const {
        if (lanes < kWidth) std::fill_n(Item(i), pitch_, Zeros<Z, float>()), Own(i) = Splat<float>(1);
        for (size_t lane = 0; lane < lanes; ++lane) {
            const size_t row = k_.rows[first + lane], parts = 2 * k_.width;
            float* const to = reinterpret_cast<float*>(Item(i)) + lane;
            const float* const from = k_.band[row] + i * parts;
            for (size_t j = 0; j < parts; j += 2)
                to[j * kWidth] = from[j], to[(j + 1) * kWidth] = from[j + 1];
            for (size_t j = 0; j < 2; ++j)
                to[(parts + j) * kWidth] = k_.shift[row][2 * i + j] + k_.site_shift[row][2 * i + j];
            to[(parts + 2) * kWidth] = k_.site_precision[row][i];
        }
    }

    HWY_INLINE void Eliminate(size_t i) const {
        Z* const column = Item(i);
        const V var = Var(i) = Splat<float>(1) / (hn::Max(column[0].re, Splat<float>(0)) + Own(i));
        for (size_t a = 1; a < k_.width; ++a) {
            const Z factor = var * column[a];
            Z* const later = Item(i + a);
            for (size_t d = 0; a + d < k_.width; ++d) later[d] = SubInner(later[d], factor, column[a + d]);
            Mean(i + a) = SubProduct(Mean(i + a), factor, Mean(i));
            column[a] = factor;
        }
    }

    // `inverse_` holds the entries of the inverse among the `width` - 1 symbols after i.
    HWY_INLINE void Substitute(size_t i) const {
        const Z* const column = Item(i) + 1;
        const size_t w = k_.width - 1, pitch = k_.width;
        Z mean = Var(i) * Mean(i);
        V var = Var(i);
        for (size_t a = w; a-- > 0;) {
            Z sum = Zeros<Z, float>();
            for (size_t b = 0; b < w; ++b) {
                const Z entry = inverse_[a * pitch + b];
                sum = SubProduct(sum, column[b], entry);
                inverse_[(a + 1) * pitch + b + 1] = entry;
            }
            beside_[a] = sum;
            var = var - Dot(sum, column[a]);
            mean = SubInner(mean, column[a], Mean(i + 1 + a));
        }
        for (size_t a = 0; a < w; ++a)
            inverse_[(a + 1) * pitch] = beside_[a], inverse_[a + 1] = Conj(beside_[a]);
        inverse_[0] = {var, Splat<float>(0)};
        Mean(i) = mean;
        Var(i) = hn::Max(Splat<float>(1) / var - Own(i), Splat<float>(kLeastPrecision) * Own(i));
    }

    // By now `Var` holds the cavity's precision.
    HWY_INLINE void Scatter(size_t row, size_t lane) const {
        for (size_t i = 0; i < k_.count; ++i) {
            const float* const from = reinterpret_cast<const float*>(&Mean(i)) + lane;
            const float total = from[2 * kWidth] + (k_.out_precision[row][i] = from[3 * kWidth]);
            for (size_t j = 0; j < 2; ++j)
                k_.out_shift[row][2 * i + j] = from[j * kWidth] * total - k_.site_shift[row][2 * i + j];
        }
    }

    const BandCavities& k_;
    const size_t pitch_;
    const Scratch<Z> items_, inverse_, beside_;
};

void Cavities(const BandCavities& k) {
    const Band band(k);
    for (size_t first = 0; first < k.rows.size; first += kWidth)
        band.Solve(first, std::min(kWidth, k.rows.size - first));
}

// The entries of one diagonal share the products of the symbols, under weights that are shifted.
void Gram(const TapGram& k) {
    constexpr size_t kShared = 4;
    const size_t n = k.periods + k.span - 1;
    const Planes symbols(1, n + k.span), products(1, n), weights(k.order, n + k.span + kShared);
    for (size_t row = 0; row < k.batch; ++row) {
        ForLanes<float>(n, [&](auto at) EPFFT_LAMBDA {
            const Z z = at.template Load<Z>(k.symbols[row]);
            Put({at.Valid(z.re), at.Valid(z.im)}, symbols[0] + at.i, symbols.pitch);
        });
        size_t first = n, end = 0;
        ForLanes<float>(k.periods, [&](auto at) EPFFT_LAMBDA {
            const V weight = at.Valid(at.Load(k.weights[row]));
            if (Largest<float>(weight) > 0) first = std::min(first, at.i), end = at.i + at.count + k.span - 1;
            for (size_t r = 0; r < k.order; ++r)
                hn::StoreU(weight * at.Load(k.basis + r * k.periods), Tag<float>(),
                           weights[r] + at.i + k.span - 1);
        });
        for (size_t d = 0; d < k.span; ++d) {
            for (size_t j = first; j < end; j += kWidth) {
                const Z later = At(symbols[0] + j + d, symbols.pitch),
                        own = At(symbols[0] + j, symbols.pitch);
                Put(AddInner(Zeros<Z, float>(), later, own), products[0] + j, products.pitch);
            }
            for (size_t r = 0; r < k.order; ++r) {
                float* const out = k.out[row] + 2 * r * k.span * k.span;
                for (size_t m = d; m < k.span; m += kShared) {
                    Z sums[kShared];
                    for (Z& sum : sums) sum = Zeros<Z, float>();
                    for (size_t j = first; j < end; j += kWidth) {
                        const Z product = At(products[0] + j, products.pitch);
                        for (size_t c = 0; c < kShared; ++c)
                            sums[c] = sums[c] + At(weights[r] + j + m + c) * product;
                    }
                    for (size_t c = 0; c < std::min(kShared, k.span - m); ++c) {
                        const size_t above = 2 * ((m + c - d) * k.span + m + c),
                                     below = above + 2 * d * (k.span - 1);
                        out[above] = out[below] = Total<float>(sums[c].re);
                        out[above + 1] = d ? Total<float>(sums[c].im) : 0, out[below + 1] = -out[above + 1];
                    }
                }
            }
        }
    }
}

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
EPFFT_EXPORT(SymbolEquations, Equations)
EPFFT_EXPORT(BandCavities, Cavities)
EPFFT_EXPORT(TapGram, Gram)
}  // namespace epfft
#endif

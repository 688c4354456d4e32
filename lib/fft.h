// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <cstddef>
#include <memory>

#include "dispatch.h"

namespace epfft {

// A transform with its two buffers, for one thread. A real `time` goes with n / 2 + 1 bins of `freq`.
template <class T>
class Fft {
  public:
    Fft(std::size_t n, bool real);
    void Forward() const;  // freq = W time
    void Adjoint() const;  // time = Wᴴ freq, and freq is spoilt

    // FFTW's real transforms are barely faster than its complex ones. So n real samples, if n is a multiple
    // of 64, are transformed as n / 2 complex ones, and `Transform` in spectral.cc untangles the bins with
    // these n / 4 factors, -i exp(-2πik / n). Null for any other transform.
    const T* Untangling() const;

    const Scratch<T> time, freq;

  private:
    struct Plans;
    std::shared_ptr<const Plans> plans_;
};

}  // namespace epfft

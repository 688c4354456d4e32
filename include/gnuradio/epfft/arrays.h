// SPDX-License-Identifier: GPL-3.0-or-later
// Views of the arrays that kernels work on. python/epfft/kernels documents what each kernel computes.
#pragma once

#include <cstddef>
#include <cstdint>

namespace epfft {

// A batch of contiguous rows. Complex values are interleaved. `data` is null for an absent array.
template <class T>
struct Rows {
    T* data = nullptr;
    std::size_t stride = 0;  // 0 if one row serves the whole batch
    bool pooled = false;     // one value serves the whole last axis

    T* operator[](std::size_t row) const { return data ? data + row * stride : nullptr; }
    explicit operator bool() const { return data != nullptr; }
};

// A Message (shift, precision, skew) or Moments (mean, var, pseudo), as in kernels/messages.py.
template <class T>
struct Gaussians {
    Rows<T> centre, scalar, skew;
    std::size_t n = 0;
    bool real = false;
};

// The batch rows to work on.
struct Selection {
    const std::int64_t* rows = nullptr;
    std::size_t size = 0;

    std::size_t operator[](std::size_t i) const { return static_cast<std::size_t>(rows[i]); }
};

}  // namespace epfft

// A kernel is a struct of arguments, run in either precision. It touches no Python object.
#define EPFFT_DECLARE(Kernel)       \
    void run(const Kernel<float>&); \
    void run(const Kernel<double>&)

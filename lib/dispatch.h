// SPDX-License-Identifier: GPL-3.0-or-later
// Run-time choice of the instruction set. A kernel's source includes this first, and is then compiled once
// for each target by Highway's foreach_target.h.
#pragma once

// Scalable vectors cannot be members of a struct; such processors run NEON. The other targets left out
// add build time and no speed.
#define HWY_DISABLED_TARGETS \
    (HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128 | HWY_RVV | HWY_SSSE3 | (HWY_AVX3 - 1))

// That leaves NEON alone on aarch64, and every such processor has it. This macro turns Highway's run-time
// dispatch off, whose NEON needs AES: a Raspberry Pi 4 has none, and GCC could not inline Highway's functions
// into implicit constructors, which lack that attribute.
#if defined(__aarch64__)
#define TOOLCHAIN_MISS_SYS_AUXV_H
#endif

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <new>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace epfft {

// Working memory, aligned for any vector and for FFTW. It starts with no particular contents.
template <class T>
class Scratch {
  public:
    explicit Scratch(std::size_t size)
        : data_(static_cast<T*>(::operator new(size * sizeof(T), kAlignment))) {}
    ~Scratch() { ::operator delete(data_, kAlignment); }
    Scratch(const Scratch&) = delete;
    Scratch& operator=(const Scratch&) = delete;
    operator T*() const { return data_; }

  private:
    static constexpr std::align_val_t kAlignment{64};
    T* data_;
};

// Probabilities underflow all the time, and x86 takes a hundred cycles for each denormal.
class FlushDenormals {
#if defined(__SSE2__)
  public:
    FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved_); }

  private:
    unsigned saved_;
#endif
};

}  // namespace epfft

// In the target's namespace, after `template <class T> void Run(const Kernel<T>&)`.
#define EPFFT_INSTANTIATE(Kernel)                        \
    void Kernel##F32(const Kernel<float>& k) { Run(k); } \
    void Kernel##F64(const Kernel<double>& k) { Run(k); }

#define EPFFT_EXPORT(Arguments, Function)            \
    HWY_EXPORT(Function);                            \
    void run(const Arguments& k) {                   \
        [[maybe_unused]] const FlushDenormals flush; \
        HWY_DYNAMIC_DISPATCH(Function)(k);           \
    }

// In namespace epfft, under HWY_ONCE.
#define EPFFT_DISPATCH(Kernel)               \
    EPFFT_EXPORT(Kernel<float>, Kernel##F32) \
    EPFFT_EXPORT(Kernel<double>, Kernel##F64)

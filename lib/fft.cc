// SPDX-License-Identifier: GPL-3.0-or-later
#include "fft.h"

#include <fftw3.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <utility>
#include <vector>

namespace epfft {
namespace {

template <class T>
struct Fftw;

#define EPFFT_FFTW(T, prefix)                                                       \
    template <>                                                                     \
    struct Fftw<T> {                                                                \
        using Plan = prefix##_plan;                                                 \
        using Complex = prefix##_complex;                                           \
        static constexpr auto make_thread_safe = prefix##_make_planner_thread_safe; \
        static constexpr auto init_threads = prefix##_init_threads;                 \
        static constexpr auto use_threads = prefix##_plan_with_nthreads;            \
        static constexpr auto plan = prefix##_plan_dft_1d;                          \
        static constexpr auto plan_from_real = prefix##_plan_dft_r2c_1d;            \
        static constexpr auto plan_to_real = prefix##_plan_dft_c2r_1d;              \
        static constexpr auto execute = prefix##_execute_dft;                       \
        static constexpr auto execute_from_real = prefix##_execute_dft_r2c;         \
        static constexpr auto execute_to_real = prefix##_execute_dft_c2r;           \
        static constexpr auto destroy = prefix##_destroy_plan;                      \
    }
EPFFT_FFTW(float, fftwf);
EPFFT_FFTW(double, fftw);

template <class T>
auto* AsComplex(const Scratch<T>& buffer) {
    return reinterpret_cast<typename Fftw<T>::Complex*>(static_cast<T*>(buffer));
}

// GNU Radio plans transforms in the same process, and knows nothing of our lock. Its stored wisdom loads only
// into a planner that had the thread solvers before its first plan.
template <class T>
bool SharePlanner() {
    Fftw<T>::init_threads();
    Fftw<T>::make_thread_safe();
    return true;
}
[[maybe_unused]] const bool kPlannersShared = SharePlanner<float>() && SharePlanner<double>();

// Estimated plans are made at once, and are the same in every run, and so is their rounding. The second flag
// keeps them so: without it, FFTW would reuse whatever GNU Radio has measured in this process.
constexpr unsigned kPlanning = FFTW_ESTIMATE | FFTW_CONSERVE_MEMORY;

constexpr std::size_t kMaxCachedLengths = 64;

}  // namespace

template <class T>
struct Fft<T>::Plans {
    bool real;
    typename Fftw<T>::Plan forward, adjoint;
    std::vector<T> untangling;

    Plans(const Fft& fft, int n, bool is_real) : real(is_real) {
        using F = Fftw<T>;
        F::use_threads(1);  // GNU Radio sets its own count before each of its plans.
        if (real && n % 64 == 0) {
            const double step = 2 * std::acos(-1.0) / n;
            for (int k = 0; k < n / 4; ++k) {
                untangling.push_back(static_cast<T>(-std::sin(step * k)));
                untangling.push_back(static_cast<T>(-std::cos(step * k)));
            }
            real = false;
            n /= 2;
        }
        if (real) {
            forward = F::plan_from_real(n, fft.time, AsComplex(fft.freq), kPlanning);
            adjoint = F::plan_to_real(n, AsComplex(fft.freq), fft.time, kPlanning);
        } else {
            forward = F::plan(n, AsComplex(fft.time), AsComplex(fft.freq), FFTW_FORWARD, kPlanning);
            adjoint = F::plan(n, AsComplex(fft.freq), AsComplex(fft.time), FFTW_BACKWARD, kPlanning);
        }
        if (!forward || !adjoint) throw std::runtime_error("FFTW could not plan a transform");
    }
    ~Plans() {
        Fftw<T>::destroy(forward);
        Fftw<T>::destroy(adjoint);
    }
};

template <class T>
Fft<T>::Fft(std::size_t n, bool real) : time(2 * n), freq(2 * n + 2) {
    // Never destroyed: a flowgraph's threads may still be running while the process exits.
    static auto& mutex = *new std::mutex;
    static auto& cache = *new std::map<std::pair<std::size_t, bool>, std::shared_ptr<const Plans>>;
    const std::lock_guard<std::mutex> lock(mutex);
    if (cache.size() > kMaxCachedLengths) cache.clear();
    auto& plans = cache[{n, real}];
    if (!plans) plans = std::make_shared<const Plans>(*this, static_cast<int>(n), real);
    plans_ = plans;
}

template <class T>
void Fft<T>::Forward() const {
    if (plans_->real) {
        Fftw<T>::execute_from_real(plans_->forward, time, AsComplex(freq));
    } else {
        Fftw<T>::execute(plans_->forward, AsComplex(time), AsComplex(freq));
    }
}

template <class T>
void Fft<T>::Adjoint() const {
    if (plans_->real) {
        Fftw<T>::execute_to_real(plans_->adjoint, AsComplex(freq), time);
    } else {
        Fftw<T>::execute(plans_->adjoint, AsComplex(freq), AsComplex(time));
    }
}

template <class T>
const T* Fft<T>::Untangling() const {
    return plans_->untangling.empty() ? nullptr : plans_->untangling.data();
}

template class Fft<float>;
template class Fft<double>;

}  // namespace epfft

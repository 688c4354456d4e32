// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/spectral.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

size_t bins_of(size_t n, bool real) { return real ? n / 2 + 1 : n; }

py::object weighted_spectrum(py::handle samples, py::handle weights, bool folded) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(samples, "samples", 1), bins = bins_of(n, folded);
        py::array_t<std::complex<T>> out(Shape{args.batch, bins});
        run_without_gil(WeightedSpectrum<T>{args.in(samples, "samples", {n}, kComplex),
                                            args.in(weights, "weights", {n}, kComplex), args.batch, n, folded,
                                            args.out(out, "out", {bins}, kComplex)});
        return out;
    });
}

py::object uniform_cavities(py::handle time, py::handle freq, py::handle out, py::handle spectrum,
                            py::handle rows) {
    const py::handle shift = part(out, "out", 0);
    return in_precision_of(shift, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const bool real = !is_complex(shift);
        const size_t n = extent(shift, "out", 1), bins = bins_of(n, real);
        const UniformCavities<T> k{
            args.gaussians_in(time, "time", n, real), args.gaussians_in(freq, "freq", bins, false),
            args.gaussians_out(out, "out", n, real, kPoolable),
            args.out(spectrum, "spectrum", {bins}, kComplex | kOptional), args.selection(rows)};
        require(k.time.scalar.pooled && k.out.scalar.pooled, "the time site and its cavity must be pooled");
        require(!k.time.skew && !k.freq.skew && !k.out.skew, "the sites and the cavity must be circular");
        run_without_gil(k);
        return py::none();
    });
}

py::object conjugate_gradients(py::handle time, py::handle freq, py::handle belief, py::handle cavity,
                               py::handle pull, bool stale, double tolerance, std::int64_t max_steps,
                               py::handle rows) {
    const py::handle mean = part(belief, "belief", 0);
    return in_precision_of(mean, "belief", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const bool real = !is_complex(mean);
        const size_t n = extent(mean, "belief", 1);
        ConjugateGradients<T> k{args.gaussians_in(time, "time", n, real),
                                args.gaussians_in(freq, "freq", bins_of(n, real), false),
                                args.gaussians_out(belief, "belief", n, real),
                                args.gaussians_out(cavity, "cavity", n, real),
                                args.out(pull, "pull", {n}, real ? kReal : kComplex),
                                stale,
                                tolerance,
                                max_steps,
                                args.selection(rows),
                                nullptr};
        require(!(real && k.freq.skew), "the spectrum of a real sequence must have circular sites");
        py::array_t<std::int64_t> steps(k.rows.size);
        k.steps = steps.mutable_data();
        run_without_gil(k);
        return steps;
    });
}

const Registrar registrar([](py::module_& module) {
    module.def("weighted_spectrum", &weighted_spectrum);
    module.def("uniform_cavities", &uniform_cavities);
    module.def("conjugate_gradients", &conjugate_gradients);
});

}  // namespace
}  // namespace epfft::bindings

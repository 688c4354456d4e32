// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/spectral.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

size_t bins_of(size_t n, bool real) { return real ? n / 2 + 1 : n; }

py::object weighted_spectrum(py::handle samples, py::handle weights, bool folded) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t given = extent(samples, "samples", 1), n = extent(weights, "weights", 1);
        require(given <= n, "samples must be no longer than weights");
        const bool real = !is_complex(weights);
        py::array_t<std::complex<T>> out(Shape{args.batch, bins_of(n, folded)});
        run_without_gil(WeightedSpectrum<T>{args.in(samples, "samples", {given}, kComplex),
                                            args.in(weights, "weights", {n}, real ? kReal : kComplex),
                                            args.batch, given, n, real, folded,
                                            args.out(out, "out", {bins_of(n, folded)}, kComplex)});
        return out;
    });
}

py::object weighted_samples(py::handle spectrum, py::handle weights) {
    return in_precision_of(spectrum, "spectrum", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(spectrum, "spectrum", 1);
        py::array_t<std::complex<T>> out(Shape{args.batch, n});
        run_without_gil(WeightedSamples<T>{args.in(spectrum, "spectrum", {n}, kComplex),
                                           args.in(weights, "weights", {n}), args.batch, n,
                                           args.out(out, "out", {n}, kComplex)});
        return out;
    });
}

py::object matched_filter(py::handle taps, py::handle weights, int length) {
    return in_precision_of(taps, "taps", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t given = extent(taps, "taps", 1), n = static_cast<size_t>(std::max(length, 0));
        require(given <= n, "taps must be no longer than n");
        py::array_t<std::complex<T>> filter(Shape{args.batch, n});
        py::array_t<T> information(Shape{args.batch, n});
        run_without_gil(MatchedFilter<T>{
            args.in(taps, "taps", {given}, kComplex), args.in(weights, "weights", {n}, kPoolable), args.batch,
            given, n, args.out(filter, "filter", {n}, kComplex), args.out(information, "information", {n})});
        return py::make_tuple(filter, information);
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

const Registrar register_spectral([](py::module_& module) {
    module.def("weighted_spectrum", &weighted_spectrum);
    module.def("weighted_samples", &weighted_samples);
    module.def("matched_filter", &matched_filter);
    module.def("uniform_cavities", &uniform_cavities);
    module.def("conjugate_gradients", &conjugate_gradients);
});

}  // namespace
}  // namespace epfft::bindings

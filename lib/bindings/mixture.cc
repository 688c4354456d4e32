// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/mixture.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object mixture_moments(py::handle cavity, py::handle log_weights, py::handle components, py::handle out,
                           py::handle rows) {
    const py::handle mean = part(out, "out", 0);
    return in_precision_of(mean, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(mean, "out", 1), count = extent(log_weights, "log_weights", 1);
        const auto component = [&](size_t index, unsigned traits) {
            return args.in(part(components, "components", index), "components", {count, n},
                           traits | kPoolable);
        };
        run_without_gil(MixtureMoments<T>{args.gaussians_in(cavity, "cavity", n, false), count,
                                          args.in(log_weights, "log_weights", {count, n}, kPoolable),
                                          component(0, kComplex), component(1, kReal),
                                          component(2, kComplex | kOptional),
                                          args.gaussians_out(out, "out", n, false), args.selection(rows)});
        return py::none();
    });
}

const Registrar register_mixture([](py::module_& module) {
    module.def("mixture_moments", &mixture_moments);
});

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/window.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object window_posterior(py::handle gram, py::handle shift, py::handle power) {
    Arguments<double> args(extent(shift, "shift", 0));
    const size_t shapes = extent(shift, "shift", 1), size = extent(shift, "shift", 2);
    const auto matrix = args.in(gram, "gram", {shapes, shapes, size}, kComplex);
    py::array_t<std::complex<double>> mean(Shape{args.batch, shapes, size}),
        lags(Shape{args.batch, shapes, shapes, size});
    py::array_t<double> var(Shape{args.batch, shapes, size});
    run_without_gil(WindowPosterior{matrix, args.in(shift, "shift", {shapes, size}, kComplex),
                                    args.in(power, "power", {shapes, size}), args.batch, shapes, size,
                                    reinterpret_cast<double*>(mean.mutable_data()), var.mutable_data(),
                                    reinterpret_cast<double*>(lags.mutable_data())});
    return py::make_tuple(mean, var, lags);
}

const Registrar registrar([](py::module_& module) { module.def("window_posterior", &window_posterior); });

}  // namespace
}  // namespace epfft::bindings

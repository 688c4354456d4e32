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

py::object dense_posterior(py::handle gram, py::handle weights, py::handle shift, py::handle power,
                           py::handle overlap) {
    Arguments<double> args(extent(shift, "shift", 0));
    const size_t shapes = extent(shift, "shift", 1), size = extent(shift, "shift", 2),
                 products = extent(gram, "gram", 1);
    py::array_t<std::complex<double>> mean(Shape{args.batch, shapes, size});
    py::array_t<double> var(Shape{args.batch, shapes, size}), spread(Shape{args.batch, shapes, shapes});
    run_without_gil(DensePosterior{
        args.in(gram, "gram", {products, size, size}, kComplex),
        args.in(shift, "shift", {shapes, size}, kComplex), args.in(power, "power", {shapes, size}),
        args.in(overlap, "overlap", {size, size}), args.table(weights, "weights", {shapes, shapes, products}),
        args.batch, shapes, products, size, reinterpret_cast<double*>(mean.mutable_data()),
        var.mutable_data(), spread.mutable_data()});
    return py::make_tuple(mean, var, spread);
}

py::object carrier_posterior(py::handle shift, py::handle precision, py::handle weights, py::handle power,
                             size_t start, size_t fft_len) {
    Arguments<double> args(extent(shift, "shift", 0));
    const size_t probed = extent(shift, "shift", 1), n = extent(shift, "shift", 2), width = 2 * probed - 1;
    const size_t shapes = extent(power, "power", 1), size = extent(power, "power", 2);
    require(shapes <= probed, "power has more shapes than shift");
    require(start <= fft_len && n <= fft_len - start && fft_len <= size, "the band must lie within the FFT");
    py::array_t<std::complex<double>> mean(Shape{args.batch, shapes, size}),
        response(Shape{args.batch, shapes, fft_len}), residual(Shape{args.batch, probed, n});
    py::array_t<double> var(Shape{args.batch, shapes, size}),
        response_var(Shape{args.batch, 2 * shapes - 1, fft_len});
    const auto doubles = [](auto& array) { return reinterpret_cast<double*>(array.mutable_data()); };
    run_without_gil(CarrierPosterior{
        args.in(shift, "shift", {probed, n}, kComplex), args.in(precision, "precision", {width, n}),
        args.in(power, "power", {shapes, size}), args.table(weights, "weights", {probed, probed, width}),
        args.batch, probed, shapes, n, size, start, fft_len, doubles(mean), doubles(var), doubles(response),
        doubles(response_var), doubles(residual)});
    return py::make_tuple(response, response_var, mean, var, residual);
}

const Registrar register_window([](py::module_& module) {
    module.def("window_posterior", &window_posterior);
    module.def("dense_posterior", &dense_posterior);
    module.def("carrier_posterior", &carrier_posterior);
});

}  // namespace
}  // namespace epfft::bindings

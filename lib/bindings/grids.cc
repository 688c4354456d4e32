// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/grids.h"

#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object role_sums(py::handle values, py::handle role, py::handle minus) {
    const Shape each{extent(values, "values", 1), extent(values, "values", 2)};
    const bool complex = is_complex(values);
    require(complex || minus.is_none(), "minus goes with complex values");
    return in_precision_of(values, "values", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        py::array_t<double> pilots(Shape{args.batch, each[0]}), data(Shape{args.batch, each[0]});
        run_without_gil(RoleSums<T>{args.in(values, "values", each, complex ? kComplex : kReal),
                                    args.in(minus, "minus", each, kComplex | kOptional),
                                    args.in(role, "role", each), complex, args.batch, each[0], each[1],
                                    pilots.mutable_data(), data.mutable_data()});
        return py::make_tuple(pilots, data);
    });
}

py::object pilot_sites(py::handle received, py::handle pilots, py::handle noise_var,
                       py::handle interference) {
    const Shape each{extent(received, "received", 1), extent(received, "received", 2)};
    return in_precision_of(received, "received", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const Shape shape{args.batch, each[0], each[1]};
        py::array_t<std::complex<T>> shift(shape);
        py::array_t<T> precision(shape);
        run_without_gil(PilotSites<T>{
            args.in(received, "received", each, kComplex), args.in(pilots, "pilots", each, kComplex),
            args.in(noise_var, "noise_var", {1}), args.in(interference, "interference", each, kOptional),
            args.batch, each[0] * each[1], reinterpret_cast<T*>(shift.mutable_data()),
            precision.mutable_data()});
        return py::make_tuple(shift, precision);
    });
}

py::object equalize_cells(py::handle received, py::handle mean, py::handle var, double scale) {
    const Shape each{extent(received, "received", 1), extent(received, "received", 2)};
    return in_precision_of(received, "received", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        py::array_t<std::complex<T>> out(Shape{args.batch, each[0], each[1]});
        run_without_gil(EqualizeCells<T>{args.in(received, "received", each, kComplex),
                                         args.in(mean, "mean", each, kComplex), args.in(var, "var", each),
                                         scale, args.batch, each[0] * each[1],
                                         reinterpret_cast<T*>(out.mutable_data())});
        return out;
    });
}

const Registrar register_grids([](py::module_& module) {
    module.def("role_sums", &role_sums);
    module.def("pilot_sites", &pilot_sites);
    module.def("equalize_cells", &equalize_cells);
});

}  // namespace
}  // namespace epfft::bindings

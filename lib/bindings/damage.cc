// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/damage.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object damaged_moments(py::handle cavity, py::handle received, py::handle noise, py::handle rails,
                           py::handle out, py::handle rows) {
    const py::handle mean = part(out, "out", 0);
    return in_precision_of(mean, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(mean, "out", 1);
        DamagedMoments<T> k{args.gaussians_in(cavity, "cavity", n, false),
                            args.in(received, "received", {n}, kComplex),
                            args.in(noise, "noise", {3}),
                            args.in(rails, "rails", {4}),
                            args.gaussians_out(out, "out", n, false),
                            args.selection(rows),
                            nullptr};
        require(!k.cavity.skew && !k.out.skew, "cavity and out must be circular");
        py::array_t<double> sums(Shape{k.rows.size, 2, 3});
        k.sums = sums.mutable_data();
        run_without_gil(k);
        return sums;
    });
}

const Registrar register_damage([](py::module_& module) { module.def("damaged_moments", &damaged_moments); });

}  // namespace
}  // namespace epfft::bindings

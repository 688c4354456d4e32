// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/points.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

template <class T>
Demapping<T> demapping(Arguments<T>& args, py::handle cavity, py::handle points, py::handle log_prior,
                       bool levels = false) {
    const py::handle shift = part(cavity, "cavity", 0);
    const size_t n = extent(shift, "cavity", 1), count = extent(points, "points", 0);
    const bool real = !is_complex(shift);
    require(count >= 1, "points must not be empty");
    return {args.gaussians_in(cavity, "cavity", n, real),
            args.table(points, "points", {count}, real || levels ? kReal : kComplex), count,
            args.in(log_prior, "log_prior", {count, n}, kOptional)};
}

template <class T>
PointMoments<T> matching(Arguments<T>& args, const Demapping<T>& symbols, py::handle out, py::handle rows) {
    return {symbols, args.gaussians_out(out, "out", symbols.cavity.n, symbols.cavity.real),
            args.selection(rows)};
}

py::object point_moments(py::handle cavity, py::handle points, py::handle log_prior, py::handle out,
                         py::handle rows) {
    return in_precision_of(part(out, "out", 0), "out", [&](auto args) {
        run_without_gil(matching(args, demapping(args, cavity, points, log_prior), out, rows));
        return py::none();
    });
}

py::object axis_moments(py::handle cavity, py::handle levels, py::handle out, py::handle rows) {
    return in_precision_of(part(out, "out", 0), "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const AxisMoments<T> k{matching(args, demapping(args, cavity, levels, py::none(), true), out, rows)};
        require(!k.cavity.skew && !k.out.skew, "the cavity and the moments must be circular");
        run_without_gil(k);
        return py::none();
    });
}

py::object point_decisions(py::handle cavity, py::handle points, py::handle log_prior) {
    return in_precision_of(part(cavity, "cavity", 0), "cavity", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const auto symbols = demapping(args, cavity, points, log_prior);
        py::array_t<std::int32_t> out(Shape{args.batch, symbols.cavity.n});
        run_without_gil(PointDecisions<T>{symbols, args.batch, out.mutable_data()});
        return out;
    });
}

py::object point_llrs(py::handle cavity, py::handle points, py::handle log_prior) {
    return in_precision_of(part(cavity, "cavity", 0), "cavity", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const auto symbols = demapping(args, cavity, points, log_prior);
        size_t bits = 0;
        while (size_t{1} << bits < symbols.count) ++bits;
        py::array_t<T> out(Shape{args.batch, symbols.cavity.n, bits});
        run_without_gil(PointLlrs<T>{symbols, args.batch, bits, out.mutable_data()});
        return out;
    });
}

const Registrar register_points([](py::module_& module) {
    module.def("point_moments", &point_moments);
    module.def("axis_moments", &axis_moments);
    module.def("point_decisions", &point_decisions);
    module.def("point_llrs", &point_llrs);
});

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/cells.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

// Calls body(Arguments<T>, Cells<T>) in the cavity's precision.
template <class Body>
py::object with_cells(py::handle cavity, const py::tuple& cells, py::handle points, size_t least, Body body) {
    const py::handle shift = part(cavity, "cavity", 0);
    const size_t n = extent(shift, "cavity", 1), count = extent(points, "points", 0);
    require(cells.size() == 6, "cells must be Cells");
    require(count >= least, "points has too few");
    return in_precision_of(shift, "cavity", [&](auto args) {
        const Cells<typename decltype(args)::Scalar> seen{
            args.gaussians_in(cavity, "cavity", n, false),
            args.in(cells[0], "received", {n}, kComplex),
            args.in(cells[1], "pilots", {n}, kComplex),
            args.in(cells[2], "role", {n}),
            args.in(cells[3], "noise_var", {1}),
            args.in(cells[4], "log_prior", {count, n}, kOptional),
            args.in(cells[5], "interference", {n}, kOptional),
            args.table(points, "points", {count}, kComplex),
            count};
        require(!seen.cavity.skew, "the cavity of a cell must be circular");
        return body(args, seen);
    });
}

py::object cell_moments(py::handle cavity, const py::tuple& cells, py::handle points, py::handle out,
                        py::handle rows) {
    return with_cells(cavity, cells, points, 1, [&](auto& args, const auto& seen) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        const Selection selection = args.selection(rows);
        py::array_t<double> growth(Shape{selection.size});
        run_without_gil(CellMoments<T>{seen, args.gaussians_out(out, "out", seen.cavity.n, false), selection,
                                       growth.mutable_data()});
        return growth;
    });
}

py::object cell_sites(py::handle posterior, py::handle sites, const py::tuple& cells, py::handle points,
                      py::handle position, const py::tuple& allowances, double damping, bool evidence) {
    require(allowances.size() == 5, "allowances must be Allowances");
    return with_cells(posterior, cells, points, 1, [&](auto& args, const auto& seen) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        const size_t n = extent(position, "position", 0), length = seen.cavity.n / n;
        require(length * n == seen.cavity.n, "a row must be whole symbols");
        const auto old = args.gaussians_in(sites, "sites", seen.cavity.n, false);
        require(!old.scalar.pooled == !seen.cavity.scalar.pooled && (!old.scalar.pooled || old.n == 1),
                "each cell needs a variance of its own");
        const Shape shape{args.batch, seen.cavity.n};
        py::array_t<std::complex<T>> shift(shape);
        py::array_t<T> precision(shape), score(shape);
        py::array_t<double> sums(Shape{args.batch, length, CellSites<T>::kSums});
        run_without_gil(CellSites<T>{
            seen, old, args.in(allowances[0], "turn_var", {length}), args.in(allowances[1], "vacancy", {1}),
            args.in(allowances[2], "trust", {length}), args.table(position, "position", {n}),
            allowances[3].cast<double>(), allowances[4].cast<double>(), damping, args.batch, length, evidence,
            reinterpret_cast<T*>(shift.mutable_data()), precision.mutable_data(), score.mutable_data(),
            sums.mutable_data()});
        return py::make_tuple(shift, precision, score, sums);
    });
}

py::object cell_decisions(py::handle cavity, const py::tuple& cells, py::handle points) {
    return with_cells(cavity, cells, points, 1, [&](auto& args, const auto& seen) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        py::array_t<std::int32_t> out(Shape{args.batch, seen.cavity.n});
        run_without_gil(CellDecisions<T>{seen, args.batch, out.mutable_data()});
        return out;
    });
}

py::object cell_llrs(py::handle cavity, const py::tuple& cells, py::handle points) {
    return with_cells(cavity, cells, points, 2, [&](auto& args, const auto& seen) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        size_t bits = 1;
        while (size_t{1} << bits < seen.count) ++bits;
        py::array_t<T> out(Shape{args.batch, seen.cavity.n, bits});
        run_without_gil(CellLlrs<T>{seen, args.batch, bits, out.mutable_data()});
        return out;
    });
}

const Registrar register_cells([](py::module_& module) {
    module.def("cell_moments", &cell_moments);
    module.def("cell_sites", &cell_sites);
    module.def("cell_decisions", &cell_decisions);
    module.def("cell_llrs", &cell_llrs);
});

}  // namespace
}  // namespace epfft::bindings

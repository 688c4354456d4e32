// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/angles.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object smooth_angles(py::handle measured, py::handle precision, py::handle walks, double threshold) {
    Arguments<double> args(extent(measured, "measured", 0));
    const size_t length = extent(measured, "measured", 1), choices = extent(walks, "walks", 1);
    py::array_t<double> angles(Shape{args.batch, length}), var(Shape{args.batch, length});
    run_without_gil(SmoothAngles{args.in(measured, "measured", {length}),
                                 args.in(precision, "precision", {length}),
                                 args.in(walks, "walks", {choices}), threshold, args.batch, length, choices,
                                 args.out(angles, "angles", {length}), args.out(var, "var", {length})});
    return py::make_tuple(angles, var);
}

const Registrar register_angles([](py::module_& module) { module.def("smooth_angles", &smooth_angles); });

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/beam.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object beam_posteriors(py::handle scores, py::handle centres, py::handle filters, py::handle points,
                           size_t width, double negligible, double recovery) {
    return in_precision_of(scores, "scores", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(scores, "scores", 1), count = extent(scores, "scores", 2),
                     taps = extent(filters, "filters", 1);
        require(taps >= 2, "the filters must have at least two taps");
        require(width >= 1 && width < 1 << 15 && count < 1 << 15, "the beam has too many branches, or none");
        require(negligible > 0 && negligible < 1 && recovery > 0 && recovery < 1,
                "negligible and recovery must lie between 0 and 1");
        py::array_t<T> out(Shape{args.batch, n, count + 1});
        run_without_gil(BeamPosteriors<T>{
            args.in(scores, "scores", {n, count}), args.in(centres, "centres", {n}, kComplex),
            args.in(filters, "filters", {taps, taps}, kComplex),
            args.table(points, "points", {count}, kComplex), args.batch, n, count, taps - 1, width,
            negligible, recovery, args.out(out, "out", {n, count + 1})});
        return out;
    });
}

const Registrar register_beam([](py::module_& module) { module.def("beam_posteriors", &beam_posteriors); });

}  // namespace
}  // namespace epfft::bindings

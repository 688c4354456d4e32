// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/tracking.h"

#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object track_carrier(py::handle symbols, py::handle known, py::handle weights, py::handle noise,
                         py::handle points, py::handle levels, py::handle starts, size_t last, double limit) {
    return in_precision_of(symbols, "symbols", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(symbols, "symbols", 1), count = extent(points, "points", 0);
        const size_t loops = extent(starts, "starts", 1), chunks = (n + kTrackChunk - 1) / kTrackChunk;
        require(count > 0, "points must not be empty");
        const size_t side = levels.is_none() ? 0 : extent(levels, "levels", 0);
        require(levels.is_none() || side * side == count,
                "levels must be those of a square grid of the points");
        require(last < chunks, "last must be one of the chunks");
        Arguments<double> wide(args.batch);
        py::array_t<T> scores(Shape{args.batch, n});
        py::array_t<double> states(Shape{args.batch, kTrackState, chunks}), rivals(Shape{args.batch, chunks}),
            ends(Shape{args.batch, 2, loops});
        run_without_gil(TrackCarrier<T>{
            args.in(symbols, "symbols", {n}, kComplex), args.in(known, "known", {n}, kComplex),
            args.in(weights, "weights", {n}), args.in(noise, "noise", {2}),
            args.table(points, "points", {count}, kComplex), args.table(levels, "levels", {side}, kOptional),
            args.in(starts, "starts", {loops, kTrackStart}), args.batch, n, count, side, loops, chunks, last,
            limit, args.out(scores, "scores", {n}), wide.out(states, "states", {kTrackState, chunks}),
            wide.out(rivals, "rivals", {chunks}), wide.out(ends, "ends", {2, loops})});
        return py::make_tuple(scores, states, rivals, ends);
    });
}

py::object undo_gains(py::handle samples, py::handle gains) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t branches = extent(samples, "samples", 1), n = extent(samples, "samples", 2);
        const size_t chunks = extent(gains, "gains", 1);
        Arguments<double> wide(args.batch);
        py::array_t<std::complex<T>> out(Shape{args.batch, branches, n});
        run_without_gil(UndoGains<T>{args.in(samples, "samples", {branches, n}, kComplex),
                                     wide.in(gains, "gains", {chunks}, kComplex), args.batch, branches, n,
                                     chunks, args.out(out, "out", {branches, n}, kComplex)});
        return out;
    });
}

py::object label_runs(py::handle scores, py::handle penalties) {
    return in_precision_of(scores, "scores", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t count = extent(scores, "scores", 1), n = extent(scores, "scores", 2);
        require(count <= kMostLabels, "scores has too many labels");
        py::array_t<std::int8_t> labels(Shape{args.batch, n});
        run_without_gil(LabelRuns<T>{args.in(scores, "scores", {count, n}),
                                     args.table(penalties, "penalties", {n}), args.batch, count, n,
                                     labels.mutable_data()});
        return labels;
    });
}

const Registrar register_tracking([](py::module_& module) {
    module.def("track_carrier", &track_carrier);
    module.def("undo_gains", &undo_gains);
    module.def("label_runs", &label_runs);
});

}  // namespace
}  // namespace epfft::bindings

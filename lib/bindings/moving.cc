// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/moving.h"

#include <algorithm>
#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

using Numbers = py::array_t<std::complex<float>>;

py::object symbol_equations(py::handle gains, py::handle basis, py::handle weights, py::handle samples,
                            const py::array_t<std::int64_t, py::array::c_style>& places, py::handle scales,
                            size_t width) {
    Arguments<float> args(extent(gains, "gains", 0));
    const size_t order = extent(gains, "gains", 1), branches = extent(gains, "gains", 2);
    const size_t span = extent(gains, "gains", 3), periods = extent(basis, "basis", 1);
    const size_t count = extent(scales, "scales", 1);
    require(places.ndim() == 1 && static_cast<size_t>(places.size()) == count, "each place needs a scale");
    const std::int64_t *const first = places.data(), *const end = first + count;
    require(std::adjacent_find(first, end, std::greater_equal<>()) == end && *first >= 0 &&
                static_cast<size_t>(end[-1]) < periods + span - 1,
            "places must rise, and lie among the symbols");
    require(width >= 1 && width <= span, "width must be from 1 to the number of taps");
    Numbers band(Shape{args.batch, count, width}), shift(Shape{args.batch, count});
    run_without_gil(SymbolEquations{
        args.in(gains, "gains", {order, branches, span}, kComplex), args.in(weights, "weights", {periods}),
        args.in(samples, "samples", {branches, periods}, kComplex),
        args.in(scales, "scales", {count}, kComplex), args.table(basis, "basis", {order, periods}), first,
        args.batch, order, branches, span, periods, count, width,
        args.out(band, "band", {count, width}, kComplex), args.out(shift, "shift", {count}, kComplex)});
    return py::make_tuple(band, shift);
}

void band_cavities(py::handle band, py::handle shift, py::handle site, py::handle out, py::handle rows) {
    Arguments<float> args(extent(band, "band", 0));
    const size_t count = extent(band, "band", 1), width = extent(band, "band", 2);
    run_without_gil(BandCavities{args.in(band, "band", {count, width}, kComplex),
                                 args.in(shift, "shift", {count}, kComplex),
                                 args.in(part(site, "site", 0), "site[0]", {count}, kComplex),
                                 args.in(part(site, "site", 1), "site[1]", {count}), args.selection(rows),
                                 count, width, args.out(part(out, "out", 0), "out[0]", {count}, kComplex),
                                 args.out(part(out, "out", 1), "out[1]", {count})});
}

py::object tap_gram(py::handle symbols, py::handle weights, py::handle basis) {
    Arguments<float> args(extent(symbols, "symbols", 0));
    const size_t order = extent(basis, "basis", 0), periods = extent(basis, "basis", 1);
    const size_t length = extent(symbols, "symbols", 1), span = length - periods + 1;
    require(order && length >= periods, "basis must have a row, and be no longer than symbols");
    Numbers out(Shape{args.batch, order, span, span});
    run_without_gil(TapGram{args.in(symbols, "symbols", {length}, kComplex),
                            args.in(weights, "weights", {periods}),
                            args.table(basis, "basis", {order, periods}), args.batch, order, span, periods,
                            args.out(out, "out", {order, span, span}, kComplex)});
    return std::move(out);
}

const Registrar register_moving([](py::module_& module) {
    module.def("symbol_equations", &symbol_equations);
    module.def("band_cavities", &band_cavities);
    module.def("tap_gram", &tap_gram);
});

}  // namespace
}  // namespace epfft::bindings

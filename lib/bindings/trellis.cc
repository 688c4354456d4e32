// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/trellis.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object trellis_posteriors(py::handle symbols, py::handle branches) {
    return in_precision_of(symbols, "symbols", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(symbols, "symbols", 1), count = extent(symbols, "symbols", 2),
                     middles = extent(branches, "branches", 3);
        require(count * middles <= 1 << 20, "the trellis has too many states");
        py::array_t<T> out(Shape{args.batch, n, count});
        run_without_gil(TrellisPosteriors<T>{
            args.in(symbols, "symbols", {n, count}), args.in(branches, "branches", {count, count, middles}),
            args.batch, n, count, middles, args.out(out, "out", {n, count})});
        return out;
    });
}

const Registrar register_trellis([](py::module_& module) {
    module.def("trellis_posteriors", &trellis_posteriors);
});

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/banded.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object banded_marginals(py::handle band, py::handle extra, py::handle shift) {
    Arguments<double> args(extent(shift, "shift", 0));
    const size_t n = extent(shift, "shift", 1), width = extent(band, "band", 2) - 1;
    require(width >= 1, "band must hold at least two diagonals");
    py::array_t<double> out(Shape{args.batch, 3, n});
    run_without_gil(BandedMarginals{args.in(band, "band", {n, width + 1}), args.in(extra, "extra", {2, n}),
                                    args.in(shift, "shift", {n}), args.batch, n, width,
                                    args.out(out, "out", {3, n})});
    return out;
}

const Registrar register_banded([](py::module_& module) {
    module.def("banded_marginals", &banded_marginals);
});

}  // namespace
}  // namespace epfft::bindings

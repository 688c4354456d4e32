// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/filters.h"

#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

// Runs a kernel that slides along the symbols, from gains to samples or back.
template <template <class> class Kernel>
py::object slide(py::handle in, const char* name, py::handle basis, py::handle symbols, bool from_gains) {
    return in_precision_of(in, name, [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t order = extent(basis, "basis", 0), n = extent(basis, "basis", 1);
        const size_t length = extent(symbols, "symbols", 1), branches = extent(in, name, from_gains ? 2 : 1);
        require(order && length >= n, "basis must have a row, and be no longer than symbols");
        const Shape gains{order, branches, length - n + 1}, samples{branches, n};
        const auto source = args.in(in, name, from_gains ? gains : samples, kComplex);
        Shape shape = from_gains ? samples : gains, whole = shape;
        whole.insert(whole.begin(), args.batch);
        py::array_t<std::complex<T>> out(whole);
        run_without_gil(Kernel<T>{{source, args.table(basis, "basis", {order, n}),
                                   args.in(symbols, "symbols", {length}, kComplex), args.batch, order,
                                   branches, gains[2], n, args.out(out, "out", shape, kComplex)}});
        return out;
    });
}

py::object convolve_valid(py::handle gains, py::handle basis, py::handle symbols) {
    return slide<Convolve>(gains, "gains", basis, symbols, true);
}

py::object correlate_valid(py::handle samples, py::handle basis, py::handle symbols) {
    return slide<Correlate>(samples, "samples", basis, symbols, false);
}

const Registrar register_filters([](py::module_& module) {
    module.def("convolve_valid", &convolve_valid);
    module.def("correlate_valid", &correlate_valid);
});

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/filters.h"

#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

// Runs a kernel that slides each of `rows` along the symbols.
template <template <class> class Kernel>
py::object slide(py::handle rows, const char* name, py::handle symbols, bool rows_are_taps) {
    return in_precision_of(rows, name, [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t width = extent(rows, name, 1), length = extent(symbols, "symbols", 0);
        require(length >= width, std::string("symbols must be at least as long as ") + name);
        const size_t places = length - width + 1;
        const auto in = args.in(rows, name, {width}, kComplex);
        const T* const along = args.table(symbols, "symbols", {length}, kComplex);
        py::array_t<std::complex<T>> out({args.batch, places});
        run_without_gil(Kernel<T>{in, along, args.batch, rows_are_taps ? width : places,
                                  rows_are_taps ? places : width, reinterpret_cast<T*>(out.mutable_data())});
        return out;
    });
}

py::object convolve_valid(py::handle taps, py::handle symbols) {
    return slide<Convolve>(taps, "taps", symbols, true);
}

py::object correlate_valid(py::handle samples, py::handle symbols) {
    return slide<Correlate>(samples, "samples", symbols, false);
}

py::object chunk_agreement(py::handle samples, py::handle expected, size_t size) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        require(size > 0, "size must be positive");
        const size_t n = args.batch, chunks = n / size + (n % size != 0);
        py::array_t<double> out({size_t{3}, chunks});
        run_without_gil(ChunkAgreement<T>{args.table(samples, "samples", {n}, kComplex),
                                          args.table(expected, "expected", {n}, kComplex), n, size, chunks,
                                          out.mutable_data()});
        return out;
    });
}

const Registrar registrar([](py::module_& module) {
    module.def("convolve_valid", &convolve_valid);
    module.def("correlate_valid", &correlate_valid);
    module.def("chunk_agreement", &chunk_agreement);
});

}  // namespace
}  // namespace epfft::bindings

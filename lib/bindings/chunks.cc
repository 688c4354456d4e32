// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/chunks.h"

#include <algorithm>

#include "arguments.h"

namespace epfft::bindings {
namespace {

size_t chunks_of(size_t n, size_t size) {
    require(size > 0, "size must be positive");
    return n / size + (n % size != 0);
}

py::object chunk_agreement(py::handle samples, py::handle expected, py::handle weights, size_t size) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t branches = extent(samples, "samples", 1), n = extent(samples, "samples", 2);
        const size_t chunks = chunks_of(n, size);
        py::array_t<double> out(Shape{4, args.batch, chunks});
        run_without_gil(ChunkAgreement<T>{args.in(samples, "samples", {branches, n}, kComplex),
                                          args.in(expected, "expected", {branches, n}, kComplex),
                                          args.in(weights, "weights", {n}), args.batch, branches, n, size,
                                          chunks, out.mutable_data()});
        return out;
    });
}

py::object chunk_summary(py::handle values, py::handle weights, size_t size) {
    return in_precision_of(values, "values", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(values, "values", 1), chunks = chunks_of(n, size);
        py::array_t<double> out(Shape{3, args.batch, chunks});
        run_without_gil(ChunkSummary<T>{args.in(values, "values", {n}), args.in(weights, "weights", {n}),
                                        args.batch, n, size, chunks, out.mutable_data()});
        return out;
    });
}

py::object scale_chunks(py::handle values, py::handle factors, size_t size) {
    return in_precision_of(values, "values", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(values, "values", 1), chunks = extent(factors, "factors", 1);
        require(chunks >= chunks_of(n, size), "factors must have a value for each chunk");
        Arguments<double> wide(args.batch);
        py::array_t<T> out(Shape{args.batch, n});
        run_without_gil(ScaleChunks<T>{args.in(values, "values", {n}), wide.in(factors, "factors", {chunks}),
                                       args.batch, n, size, args.out(out, "out", {n})});
        return out;
    });
}

py::object moving_excess(py::handle powers, py::handle usual, const py::tuple& widths, py::handle levels,
                         size_t spread) {
    return in_precision_of(powers, "powers", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(powers, "powers", 1);
        Shape sizes;
        for (const py::handle width : widths) sizes.push_back(width.cast<std::uint16_t>());
        require(spread && std::count(sizes.begin(), sizes.end(), 0) == 0,
                "widths and spread must be positive");
        py::array_t<T> out(Shape{args.batch, n});
        run_without_gil(MovingExcess<T>{args.in(powers, "powers", {n}),
                                        args.table(usual, "usual", {args.batch}),
                                        args.table(levels, "levels", {sizes.size()}), sizes, args.batch, n,
                                        spread, args.out(out, "out", {n})});
        return out;
    });
}

const Registrar register_chunks([](py::module_& module) {
    module.def("chunk_agreement", &chunk_agreement);
    module.def("chunk_summary", &chunk_summary);
    module.def("scale_chunks", &scale_chunks);
    module.def("moving_excess", &moving_excess);
});

}  // namespace
}  // namespace epfft::bindings

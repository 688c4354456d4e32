// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/repair.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object sent_moments(py::handle cavity, py::handle sent, py::handle out, py::handle symbols,
                        py::handle rows) {
    const py::handle mean = part(out, "out", 0);
    return in_precision_of(mean, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        require(py::isinstance<py::tuple>(sent) && py::len(sent) == 9, "sent must be a Sent");
        const auto fields = py::reinterpret_borrow<py::tuple>(sent);
        const size_t n = extent(mean, "out", 1), count = extent(fields[6], "terms", 0);
        const SentMoments<T> k{args.gaussians_in(cavity, "cavity", n, false),
                               args.in(fields[0], "gain", {n}, kComplex),
                               args.in(fields[1], "offset", {n}, kComplex | kOptional),
                               args.in(fields[2], "spread", {n}),
                               args.in(fields[3], "known", {n}, kComplex),
                               args.in(fields[4], "role", {n}),
                               args.in(fields[5], "odds", {n}),
                               args.table(fields[6], "terms", {count}, kComplex),
                               args.table(fields[7], "owners", {count}),
                               count,
                               fields[8].cast<size_t>(),
                               args.gaussians_out(out, "out", n, false),
                               args.gaussians_out(symbols, "symbols", n, false),
                               args.selection(rows)};
        require(k.cavity.scalar.pooled && !k.cavity.skew, "the cavity must be pooled and circular");
        require(k.split <= count, "split must lie within the terms");
        run_without_gil(k);
        return py::none();
    });
}

py::object limiter_excess(py::handle mean, py::handle model) {
    return in_precision_of(mean, "mean", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(mean, "mean", 1);
        py::array_t<std::complex<T>> means(Shape{args.batch, 2, n});
        py::array_t<double> sums(Shape{args.batch, 2});
        run_without_gil(LimiterExcess<T>{args.in(mean, "mean", {n}, kComplex), args.in(model, "model", {2}),
                                         args.batch, n, reinterpret_cast<T*>(means.mutable_data()),
                                         sums.mutable_data()});
        return py::make_tuple(means, sums);
    });
}

const Registrar register_repair([](py::module_& module) {
    module.def("sent_moments", &sent_moments);
    module.def("limiter_excess", &limiter_excess);
});

}  // namespace
}  // namespace epfft::bindings

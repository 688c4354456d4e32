// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/expansion.h"

#include <algorithm>
#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

// Calls body(Arguments<T>, Arguments<double>, Expansion<T>) in the precision of the turns.
template <class Body>
py::object with_frames(py::handle basis, const py::tuple& turns, size_t order, Body body) {
    require(turns.size() == 3, "turns must be Turns");
    const size_t length = extent(basis, "basis", 0), width = extent(basis, "basis", 1);
    const size_t n = extent(turns[2], "position", 0);
    require(order >= 1 && order <= width, "the order must be from 1 to the width of the basis");
    return in_precision_of(turns[0], "common", [&](auto args) {
        Arguments<double> wide(args.batch);
        const Expansion<typename decltype(args)::Scalar> frames{
            wide.table(basis, "basis", {length, width}),
            args.in(turns[0], "common", {length}, kComplex),
            args.in(turns[1], "slope", {length}),
            args.table(turns[2], "position", {n}),
            args.batch,
            length,
            n,
            order,
            width};
        return body(args, wide, frames);
    });
}

py::object expand_response(py::handle mean, py::handle var, size_t start, py::handle basis,
                           const py::tuple& turns, py::handle precision, py::handle before) {
    return with_frames(basis, turns, extent(mean, "mean", 1), [&](auto& args, auto& wide, const auto& f) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        const size_t fft_len = extent(mean, "mean", 2);
        require(start <= fft_len && f.n <= fft_len - start, "the band must lie within the FFT");
        py::array_t<std::complex<T>> cell_mean(Shape{f.batch, f.length, f.n});
        py::array_t<T> cell_var(Shape{f.batch, f.length, var.is_none() ? 0 : f.n});
        py::array_t<double> sums(Shape{f.batch, f.length, 2});
        run_without_gil(ExpandResponse<T>{f, wide.in(mean, "mean", {f.order, fft_len}, kComplex),
                                          wide.in(var, "var", {f.width, fft_len}, kOptional), start, fft_len,
                                          args.in(precision, "precision", {f.length, f.n}, kOptional),
                                          args.in(before, "before", {f.length, f.n}, kComplex | kOptional),
                                          reinterpret_cast<T*>(cell_mean.mutable_data()),
                                          cell_var.mutable_data(), sums.mutable_data()});
        return py::make_tuple(cell_mean, cell_var, sums);
    });
}

py::object expand_taps(py::handle mean, py::handle basis, const py::tuple& turns) {
    return with_frames(basis, turns, extent(mean, "mean", 1), [&](auto& args, auto& wide, const auto& f) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        py::array_t<std::complex<T>> taps(Shape{f.batch, f.length, f.n});
        run_without_gil(ExpandTaps<T>{f, wide.in(mean, "mean", {f.order, f.n}, kComplex),
                                      reinterpret_cast<T*>(taps.mutable_data())});
        return taps;
    });
}

using Indices = py::array_t<std::int32_t, py::array::c_style | py::array::forcecast>;

bool all_below(const Indices& indices, size_t limit) {
    return std::all_of(indices.data(), indices.data() + indices.size(),
                       [&](std::int32_t i) { return i >= 0 && static_cast<size_t>(i) < limit; });
}

py::object equalize_expanded(py::handle received, const Indices& first, const Indices& chosen,
                             py::handle mean, py::handle basis, const py::tuple& turns, double least) {
    return with_frames(basis, turns, extent(mean, "mean", 1), [&](auto& args, auto&, const auto& f) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        const size_t symbols = extent(received, "received", 0), fft_len = extent(received, "received", 1);
        require(symbols <= f.batch * f.length, "received has more symbols than the frames");
        require(first.ndim() == 1 && static_cast<size_t>(first.size()) == symbols && f.n <= fft_len &&
                    all_below(first, fft_len - f.n + 1),
                "the band of each symbol must lie within the FFT");
        require(chosen.ndim() == 2 && chosen.size() && all_below(chosen, f.n),
                "chosen must be rows of carriers");
        const auto period = static_cast<size_t>(chosen.shape(0)),
                   count = static_cast<size_t>(chosen.shape(1));
        py::array_t<std::complex<T>> out(Shape{symbols, count});
        run_without_gil(EqualizeExpanded<T>{f, args.in(mean, "mean", {f.order, f.n}, kComplex),
                                            args.table(received, "received", {symbols, fft_len}, kComplex),
                                            first.data(), chosen.data(), symbols, fft_len, period, count,
                                            least, reinterpret_cast<T*>(out.mutable_data())});
        return out;
    });
}

py::object project_sites(py::handle shift, py::handle precision, py::handle basis, const py::tuple& turns,
                         size_t order) {
    return with_frames(basis, turns, order, [&](auto& args, auto&, const auto& f) {
        using T = typename std::decay_t<decltype(args)>::Scalar;
        py::array_t<std::complex<double>> shifts(Shape{f.batch, f.order, f.n});
        py::array_t<double> precisions(Shape{f.batch, f.width, f.n});
        run_without_gil(ProjectSites<T>{f, args.in(shift, "shift", {f.length, f.n}, kComplex),
                                        args.in(precision, "precision", {f.length, f.n}),
                                        reinterpret_cast<double*>(shifts.mutable_data()),
                                        precisions.mutable_data()});
        return py::make_tuple(shifts, precisions);
    });
}

const Registrar register_expansion([](py::module_& module) {
    module.def("expand_response", &expand_response);
    module.def("expand_taps", &expand_taps);
    module.def("equalize_expanded", &equalize_expanded);
    module.def("project_sites", &project_sites);
});

}  // namespace
}  // namespace epfft::bindings

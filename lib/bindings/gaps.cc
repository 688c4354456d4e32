// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/gaps.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object fill_gaps(py::handle cavity, py::handle site, py::handle out, py::handle absent, py::handle rows) {
    const py::handle mean = part(out, "out", 0);
    return in_precision_of(mean, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(mean, "out", 1);
        const bool real = !is_complex(mean);
        const FillGaps<T> k{args.gaussians_in(cavity, "cavity", n, real),
                            args.gaussians_in(site, "site", n, real), args.gaussians_out(out, "out", n, real),
                            args.mask(absent, "absent", n), args.selection(rows)};
        require(k.cavity.scalar.pooled && k.site.scalar.pooled, "the site and its cavity must be pooled");
        run_without_gil(k);
        return py::none();
    });
}

py::object clear_gaps(py::handle values, py::handle absent, py::handle rows) {
    return in_precision_of(values, "values", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(values, "values", 1), parts = is_complex(values) ? 2 : 1;
        run_without_gil(ClearGaps<T>{args.out(values, "values", {n}, parts == 2 ? kComplex : kReal),
                                     args.mask(absent, "absent", n), n, parts, args.selection(rows)});
        return py::none();
    });
}

py::object adopt_moments(py::handle found, py::handle out, py::handle wanted) {
    const py::handle mean = part(out, "out", 0);
    return in_precision_of(mean, "out", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(mean, "out", 1);
        py::array_t<double> change(args.batch);
        const AdoptMoments<T> k{args.gaussians_in(found, "found", n, false),
                                args.gaussians_out(out, "out", n, false), args.mask(wanted, "wanted", n),
                                args.batch, change.mutable_data()};
        require(n == 1 || !k.found.scalar.pooled, "found must have a variance for each symbol");
        run_without_gil(k);
        return change;
    });
}

const Registrar register_gaps([](py::module_& module) {
    module.def("fill_gaps", &fill_gaps);
    module.def("clear_gaps", &clear_gaps);
    module.def("adopt_moments", &adopt_moments);
});

}  // namespace
}  // namespace epfft::bindings

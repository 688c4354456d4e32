// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/sites.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object update_sites(py::handle site, py::handle cavity, py::handle moments, py::handle floor,
                        double damping, double stiffness, bool reject, py::handle rows) {
    const py::handle shift = part(site, "site", 0);
    return in_precision_of(shift, "site", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(shift, "site", 1);
        const bool real = !is_complex(shift);
        UpdateSites<T> k{args.gaussians_out(site, "site", n, real, kPoolable),
                         args.gaussians_in(cavity, "cavity", n, real),
                         args.gaussians_in(moments, "moments", n, real),
                         args.in(floor, "floor", {n}, kPoolable),
                         static_cast<T>(damping),
                         static_cast<T>(stiffness),
                         reject,
                         args.selection(rows),
                         nullptr};
        const bool pooled = k.site.scalar.pooled;
        require(!k.site.skew || k.site.skew.pooled == pooled,
                "a site's skew must be pooled if its precision is");
        require(!pooled || (k.cavity.scalar.pooled && k.floor.pooled),
                "a pooled site needs a pooled cavity and floor");
        py::array_t<double> mismatch(k.rows.size);
        k.mismatch = mismatch.mutable_data();
        run_without_gil(k);
        return mismatch;
    });
}

const Registrar register_sites([](py::module_& module) { module.def("update_sites", &update_sites); });

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/butterflies.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

template <class T>
Graph<T> graph_of(Arguments<T>& args, py::handle edges, py::handle twiddles, py::handle rows) {
    const size_t stages = extent(edges, "edges", 1) - 1, n = extent(edges, "edges", 3);
    require(stages >= 1 && stages < 31 && n == size_t{1} << stages,
            "edges must have log2 N + 1 levels, and N >= 2");
    return {n, stages, extent(edges, "edges", 2), args.table(twiddles, "twiddles", {2, n / 2}),
            args.selection(rows)};
}

py::object butterfly_sweep(py::handle edges, py::handle site, py::handle freq, py::handle twiddles,
                           bool fresh, py::handle cavity, py::handle belief, py::handle rows) {
    return in_precision_of(edges, "edges", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const auto g = graph_of(args, edges, twiddles, rows);
        const bool real = !is_complex(part(site, "site", 0));
        const ButterflySweep<T> k{g,
                                  args.out(edges, "edges", {g.stages + 1, g.planes, g.n}),
                                  args.gaussians_in(site, "site", g.n, real),
                                  args.in(freq, "freq", {g.planes, g.n}),
                                  fresh,
                                  args.gaussians_out(cavity, "cavity", g.n, real),
                                  args.gaussians_out(belief, "belief", g.n, real)};
        require(g.planes == 1 || (g.planes == 3 && k.cavity.skew && k.belief.skew),
                "edges must have 1 plane, or 3 with skews in cavity and belief");
        run_without_gil(k);
        return py::none();
    });
}

py::object butterfly_stages(py::handle rightward, py::handle leftward, py::handle twiddles, size_t first,
                            size_t stop, py::handle rows) {
    return in_precision_of(rightward, "rightward", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const auto g = graph_of(args, rightward, twiddles, rows);
        require(first < stop && stop <= g.stages, "the stages must lie within the graph");
        const Shape shape{g.stages + 1, 5, g.n};
        py::array_t<double> change(g.rows.size);
        run_without_gil(ButterflyStages<T>{g, args.out(rightward, "rightward", shape),
                                           args.out(leftward, "leftward", shape), first, stop,
                                           change.mutable_data()});
        return change;
    });
}

const Registrar register_butterflies([](py::module_& module) {
    module.def("butterfly_sweep", &butterfly_sweep);
    module.def("butterfly_stages", &butterfly_stages);
});

}  // namespace
}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/resampling.h"

#include <complex>

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object polyphase_filter(py::handle samples, py::handle bank,
                            const py::array_t<std::int64_t, py::array::c_style>& places) {
    Arguments<float> args(1);
    const size_t n = extent(samples, "samples", 0), count = extent(places, "places", 0);
    const size_t phases = extent(bank, "bank", 0), length = extent(bank, "bank", 1);
    require(places.ndim() == 1, "places must be a vector");
    const size_t end = n < length ? 0 : (n - length + 1) * phases;
    const std::int64_t* const first = places.data();
    require(std::all_of(first, first + count, [&](auto place) { return static_cast<size_t>(place) < end; }),
            "places must lie within the samples");
    py::array_t<std::complex<float>> out(count);
    run_without_gil(PolyphaseFilter{args.table(samples, "samples", {n}, kComplex),
                                    args.table(bank, "bank", {phases, length}), first, n, phases, length,
                                    count, reinterpret_cast<float*>(out.mutable_data())});
    return std::move(out);
}

const Registrar register_resampling([](py::module_& module) {
    module.def("polyphase_filter", &polyphase_filter);
});

}  // namespace
}  // namespace epfft::bindings

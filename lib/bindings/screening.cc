// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/screening.h"

#include "arguments.h"

namespace epfft::bindings {
namespace {

py::object sample_peaks(py::handle samples) {
    return in_precision_of(samples, "samples", [&](auto args) {
        using T = typename decltype(args)::Scalar;
        const size_t n = extent(samples, "samples", 1);
        py::array_t<double> peak(args.batch);
        py::array_t<std::int64_t> count(args.batch);
        run_without_gil(SamplePeaks<T>{args.in(samples, "samples", {n}, kComplex), args.batch, n,
                                       peak.mutable_data(), count.mutable_data()});
        return py::make_tuple(peak, count);
    });
}

const Registrar register_screening([](py::module_& module) { module.def("sample_peaks", &sample_peaks); });

}  // namespace
}  // namespace epfft::bindings

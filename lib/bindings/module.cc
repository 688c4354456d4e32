// SPDX-License-Identifier: GPL-3.0-or-later
#include <pybind11/stl.h>

#include "arguments.h"
#include "gnuradio/epfft/simd.h"

namespace epfft::bindings {

std::vector<Registrar::Define>& Registrar::all() {
    static std::vector<Define> definitions;
    return definitions;
}

PYBIND11_MODULE(_native, module) {
    module.doc() = "The C++ kernels. Their NumPy twins in kernels document them.";
    module.def("simd_level", &simd_level);
    module.def("simd_levels", &simd_levels);
    module.def("set_simd_level", &set_simd_level);
    for (const auto define : Registrar::all()) define(module);
}

}  // namespace epfft::bindings

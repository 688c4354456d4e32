// SPDX-License-Identifier: GPL-3.0-or-later
#include "arguments.h"

namespace epfft::bindings {

std::vector<Registrar::Define>& Registrar::all() {
    static std::vector<Define> definitions;
    return definitions;
}

PYBIND11_MODULE(_native, module) {
    module.doc() = "The C++ kernels. Their NumPy twins in kernels document them.";
    module.def("simd_level", &simd_level);
    for (const auto define : Registrar::all()) define(module);
}

}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
// The instruction set that the kernels run on, by Highway's name for it.
#pragma once

#include <string>
#include <vector>

namespace epfft {

// The one in use, as told by code that is dispatched like a kernel.
const char* simd_level();

// Those that this build has and this processor runs, best first. The first is the default.
std::vector<std::string> simd_levels();

// Switches the whole process to one of them. Throws std::invalid_argument for any other name.
void set_simd_level(const std::string& name);

}  // namespace epfft

// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/simd.h"

#include <stdexcept>

#include "dispatch.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "dispatch.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace epfft::HWY_NAMESPACE {
namespace {

const char* Name() { return hwy::TargetName(HWY_TARGET); }

}  // namespace
}  // namespace epfft::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace epfft {
namespace {

// Asking Highway what the processor supports resets its choice, so it is asked only once.
const std::vector<std::int64_t>& Targets() {
#if (HWY_TARGETS & (HWY_TARGETS - 1)) == 0
    // A lone target always runs, even where Highway would ask more of the processor, such as AES.
    static const std::vector<std::int64_t> targets{HWY_TARGETS};
#else
    static const auto targets = hwy::SupportedAndGeneratedTargets();
#endif
    return targets;
}

}  // namespace

HWY_EXPORT(Name);
const char* simd_level() { return HWY_DYNAMIC_DISPATCH(Name)(); }

std::vector<std::string> simd_levels() {
    std::vector<std::string> names;
    for (const auto target : Targets()) names.emplace_back(hwy::TargetName(target));
    return names;
}

void set_simd_level(const std::string& name) {
    for (const auto target : Targets()) {
        if (name == hwy::TargetName(target)) return hwy::GetChosenTarget().Update(target);
    }
    throw std::invalid_argument("the kernels cannot run on " + name + " here");
}

}  // namespace epfft
#endif

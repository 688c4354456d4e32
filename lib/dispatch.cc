// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/arrays.h"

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
HWY_EXPORT(Name);
const char* simd_level() { return HWY_DYNAMIC_DISPATCH(Name)(); }
}  // namespace epfft
#endif

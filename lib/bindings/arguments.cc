// SPDX-License-Identifier: GPL-3.0-or-later
#include "arguments.h"

namespace epfft::bindings {
namespace {

constexpr size_t kMaxExtent = size_t{1} << 30;

py::array as_array(py::handle array, const std::string& name) {
    if (!py::isinstance<py::array>(array)) throw py::type_error(name + " must be a NumPy array");
    return py::reinterpret_borrow<py::array>(array);
}

// Whether each batch row is contiguous and aligned, and rows follow in order.
bool has_plain_rows(const py::array& array, py::ssize_t first_axis, bool distinct) {
    const py::ssize_t alignment = array.itemsize() / (array.dtype().kind() == 'c' ? 2 : 1);
    py::ssize_t step = array.itemsize();
    for (py::ssize_t axis = array.ndim() - 1; axis >= first_axis; step *= array.shape(axis--)) {
        if (array.shape(axis) > 1 && array.strides(axis) != step) return false;
    }
    if (first_axis && array.shape(0) > 1 &&
        (array.strides(0) < (distinct ? step : 0) || array.strides(0) % alignment)) {
        return false;
    }
    return reinterpret_cast<std::uintptr_t>(array.data()) % alignment == 0;
}

}  // namespace

void require(bool condition, const std::string& complaint) {
    if (!condition) throw py::value_error(complaint);
}

size_t extent(py::handle array, const char* name, size_t axis) {
    const py::array values = as_array(array, name);
    if (axis >= static_cast<size_t>(values.ndim()))
        throw py::value_error(std::string(name) + " has too few axes");
    const auto size = static_cast<size_t>(values.shape(axis));
    if ((axis && !size) || size > kMaxExtent)
        throw py::value_error(std::string(name) + " has an empty or huge axis");
    return size;
}

bool is_complex(py::handle array) { return as_array(array, "each argument").dtype().kind() == 'c'; }

bool is_single(py::handle array) {
    return as_array(array, "each argument").itemsize() == (is_complex(array) ? 8 : 4);
}

py::handle part(py::handle gaussians, const char* name, size_t index) {
    if (!PyTuple_Check(gaussians.ptr()) || PyTuple_GET_SIZE(gaussians.ptr()) != 3) {
        throw py::type_error(std::string(name) + " must be a Message or Moments");
    }
    return PyTuple_GET_ITEM(gaussians.ptr(), index);
}

Selection Checker::selection(py::handle rows) {
    const size_t size = extent(rows, "rows", 0);
    const Rows<char> raw = check(rows, "rows", py::dtype::of<std::int64_t>(), {size}, kReal, false);
    const Selection result{reinterpret_cast<const std::int64_t*>(raw.data), size};
    for (size_t i = 0; i < size; ++i) {
        if (result[i] >= batch) throw py::index_error("rows names a block beyond the batch");
    }
    return result;
}

Rows<const char> Checker::mask(py::handle array, const char* name, size_t n) {
    const Rows<char> raw = check(array, name, py::dtype::of<bool>(), {n}, kReal, true);
    return {raw.data, raw.stride};
}

Rows<char> Checker::check(py::handle handle, const std::string& name, const py::dtype& type,
                          const Shape& shape, unsigned traits, bool batched) {
    if (handle.is_none() && traits & kOptional) return {};
    py::array array = as_array(handle, name);
    if (!array.dtype().equal(type)) {
        throw py::type_error(name + " must be " + std::string(py::str(py::handle(type))) + ", not " +
                             std::string(py::str(py::handle(array.dtype()))));
    }

    const bool output = traits & kOutput;
    const auto size = [&](size_t axis) { return static_cast<size_t>(array.shape(axis)); };
    bool fits = static_cast<size_t>(array.ndim()) == shape.size() + batched;
    fits = fits && (!batched || size(0) == batch || (size(0) == 1 && !output));
    const bool pooled = fits && traits & kPoolable && size(array.ndim() - 1) == 1;
    for (size_t axis = 0; fits && axis + pooled < shape.size(); ++axis)
        fits = size(axis + batched) == shape[axis];
    if (!fits)
        throw py::value_error(name + " has the wrong shape, " + std::string(py::str(array.attr("shape"))));

    if (!has_plain_rows(array, batched, output)) {
        if (output) throw py::value_error(name + " must have contiguous, aligned rows");
        copies_.push_back(array = array.attr("copy")());
    }
    if (output && !array.writeable()) throw py::value_error(name + " must be writable");
    const size_t stride = batched && size(0) > 1 ? static_cast<size_t>(array.strides(0)) : 0;
    return {static_cast<char*>(const_cast<void*>(array.data())), stride, pooled};
}

}  // namespace epfft::bindings

// SPDX-License-Identifier: GPL-3.0-or-later
// From NumPy arrays to the views that kernels take, with every shape, type and stride checked.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <string>
#include <vector>

#include "gnuradio/epfft/arrays.h"

namespace epfft::bindings {
namespace py = pybind11;
using std::size_t;
using Shape = std::vector<size_t>;

// A static Registrar adds a file's functions to the module.
struct Registrar {
    using Define = void (*)(py::module_&);
    explicit Registrar(Define define) { all().push_back(define); }
    static std::vector<Define>& all();
};

enum Traits : unsigned {
    kReal = 0,
    kComplex = 1,
    kOptional = 2,  // may be None
    kPoolable = 4,  // the last axis may have length 1
    kOutput = 8,    // written in place, so it is never copied and has a row for each block
};

void require(bool condition, const std::string& complaint);
size_t extent(py::handle array, const char* name, size_t axis);  // at least 1, but for the batch axis
bool is_complex(py::handle array);
bool is_single(py::handle array);
py::handle part(py::handle gaussians, const char* name, size_t index);

// The arrays of one call. Inputs with other strides are copied, and the copies live as long as this does.
class Checker {
  public:
    explicit Checker(size_t rows) : batch(rows) {}
    Selection selection(py::handle rows);
    Rows<const char> mask(py::handle array, const char* name, size_t n);
    const size_t batch;

  protected:
    // `shape` leaves out the batch axis. The stride is in bytes.
    Rows<char> check(py::handle array, const std::string& name, const py::dtype& type, const Shape& shape,
                     unsigned traits, bool batched);

  private:
    std::vector<py::array> copies_;
};

template <class T>
class Arguments : public Checker {
  public:
    using Scalar = T;
    using Checker::Checker;

    Rows<const T> in(py::handle array, const std::string& name, const Shape& shape, unsigned traits = kReal) {
        return view<const T>(array, name, shape, traits, true);
    }
    Rows<T> out(py::handle array, const std::string& name, const Shape& shape, unsigned traits = kReal) {
        return view<T>(array, name, shape, traits | kOutput, true);
    }
    // An array with no batch axis.
    const T* table(py::handle array, const std::string& name, const Shape& shape, unsigned traits = kReal) {
        return view<const T>(array, name, shape, traits, false).data;
    }
    Gaussians<const T> gaussians_in(py::handle parts, const char* name, size_t n, bool real) {
        return gaussians<const T>(parts, name, n, real, kPoolable);
    }
    Gaussians<T> gaussians_out(py::handle parts, const char* name, size_t n, bool real,
                               unsigned traits = kReal) {
        return gaussians<T>(parts, name, n, real, traits | kOutput);
    }

  private:
    template <class U>
    Rows<U> view(py::handle array, const std::string& name, const Shape& shape, unsigned traits,
                 bool batched) {
        const py::dtype type = traits & kComplex ? py::dtype::of<std::complex<T>>() : py::dtype::of<T>();
        const Rows<char> raw = check(array, name, type, shape, traits, batched);
        return {reinterpret_cast<U*>(raw.data), raw.stride / sizeof(T), raw.pooled};
    }

    template <class U>
    Gaussians<U> gaussians(py::handle parts, const char* name, size_t n, bool real, unsigned traits) {
        const std::string label = name;
        const Gaussians<U> result{
            view<U>(part(parts, name, 0), label + "[0]", {n}, (traits & kOutput) | (real ? kReal : kComplex),
                    true),
            view<U>(part(parts, name, 1), label + "[1]", {n}, traits, true),
            view<U>(part(parts, name, 2), label + "[2]", {n}, traits | kComplex | kOptional, true), n, real};
        require(!(real && result.skew), label + " is real, and so has no skew");
        return result;
    }
};

// Calls body(Arguments<float or double>), as `like` is single or double. Its first axis sets the batch size.
template <class Body>
py::object in_precision_of(py::handle like, const char* name, Body body) {
    const size_t batch = extent(like, name, 0);
    return is_single(like) ? py::object(body(Arguments<float>(batch)))
                           : py::object(body(Arguments<double>(batch)));
}

template <class Kernel>
void run_without_gil(const Kernel& kernel) {
    const py::gil_scoped_release release;
    run(kernel);
}

}  // namespace epfft::bindings

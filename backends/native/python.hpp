// The border with Python: arrays in and out, threads, and interrupts.
#pragma once

#include <nanobind/nanobind.h>

#include <memory>
#include <string_view>

#include "threads.hpp"
#include "view.hpp"

namespace native {

namespace nb = nanobind;

inline void require(bool holds, const char *message) {
  if (!holds) {
    throw nb::value_error(message);
  }
}

/// The code of each entry type in the buffer protocol, and in NumPy.
template <class E>
constexpr int kind = (std::is_same_v<Real<E>, float> ? 0 : 1) + (is_complex<E> ? 2 : 0);
template <class E>
constexpr std::string_view buffer_code = std::array{"f", "d", "Zf", "Zd"}[kind<E>];
template <class E> constexpr const char *numpy_code = std::array{"f", "d", "F", "D"}[kind<E>];

/// An array, whose memory stays in place for as long as this lives. It is never copied.
class Array {
public:
  /// Refuse an array with an empty axis, or with another number of axes.
  Array(nb::handle object, int fewest_axes, int most_axes) : buffer_(new Py_buffer{}) {
    if (PyObject_GetBuffer(object.ptr(), buffer_.get(), PyBUF_RECORDS_RO) != 0) {
      throw nb::python_error();
    }
    require(fewest_axes <= axes() && axes() <= most_axes, "An array has a wrong number of axes.");
    require(size() > 0, "An array has an empty axis.");
  }
  Array(nb::handle object, int axes) : Array(object, axes, axes) {}

  /// Make a NumPy array, by numpy.empty or numpy.zeros.
  template <class E> static Array make(const char *function, auto... shape) {
    static const nb::handle numpy = nb::module_::import_("numpy").release();
    return {numpy.attr(function)(nb::make_tuple(shape...), numpy_code<E>), sizeof...(shape)};
  }
  template <class E> static Array empty(auto... shape) { return make<E>("empty", shape...); }

  [[nodiscard]] int axes() const { return buffer_->ndim; }
  [[nodiscard]] Index length() const { return buffer_->shape[0]; }
  [[nodiscard]] Index size() const { return buffer_->len / buffer_->itemsize; }
  [[nodiscard]] nb::object object() const { return nb::borrow(buffer_->obj); }

  template <class E> [[nodiscard]] bool holds() const {
    const std::string_view code = buffer_->format;
    return code.substr(code.starts_with('=') ? 1 : 0) == buffer_code<E>;
  }

  /// See the array as a stack of matrices. Leading axes that it lacks have length 1.
  template <class E> [[nodiscard]] View<E> view() const {
    if (!holds<E>()) {
      throw nb::type_error("The arrays' dtypes do not go together.");
    }
    const auto from_end = [&](const Py_ssize_t *values, int k, Index missing) -> Index {
      return k <= axes() ? values[axes() - k] : missing;
    };
    const auto length = [&](int k) { return from_end(buffer_->shape, k, 1); };
    const auto stride = [&](int k) { return from_end(buffer_->strides, k, 0); };
    char *data = static_cast<char *>(buffer_->buf);
    return {data, length(3), length(2), length(1), stride(3), stride(2), stride(1)};
  }

  /// See an array in plain layout, of any number of axes, as a matrix of so many rows.
  template <class E> [[nodiscard]] View<E> flattened(Index rows) const {
    require(PyBuffer_IsContiguous(buffer_.get(), 'C') != 0, "An array is not in plain layout.");
    const Index columns = size() / rows, bytes = sizeof(E);
    return {view<E>().data, 1, rows, columns, 0, columns * bytes, bytes};
  }

  /// Return kernel(view) for the array's own entry type.
  nb::object visit(auto kernel) const {
    if (holds<double>()) {
      return kernel(view<double>());
    }
    if (holds<float>()) {
      return kernel(view<float>());
    }
    if (holds<Complex<double>>()) {
      return kernel(view<Complex<double>>());
    }
    if (holds<Complex<float>>()) {
      return kernel(view<Complex<float>>());
    }
    throw nb::type_error("A kernel takes float32, float64, complex64 or complex128.");
  }

private:
  struct Release {
    void operator()(Py_buffer *buffer) const {
      PyBuffer_Release(buffer);
      delete buffer;
    }
  };

  std::unique_ptr<Py_buffer, Release> buffer_;
};

/// The module, whose attribute `threads` is a function that says how many a kernel may use.
inline nb::handle this_module;

/// Return work(team), computed without the interpreter's lock. Small work gets a team of one.
auto released(Index entries, auto work) {
  const bool is_small = entries < task_entries / 4;
  Team team(is_small ? 1 : nb::cast<Index>(this_module.attr("threads")()), [] {
    const nb::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0) {
      throw nb::python_error();
    }
  });
  const nb::gil_scoped_release unlocked;
  return work(team);
}

} // namespace native

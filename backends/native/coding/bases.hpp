// The bases of the coder: a wavelet by lifting, and reflections in directions of integers.
#pragma once

#include <cmath>

#include "common.hpp"

namespace coding {

/// Some columns of a matrix, copied so that they stay in the cache, with the even rows first.
template <class T> class Panel {
public:
  Panel(Index rows, Index width)
      : rows_(rows), half_((rows + 1) / 2), width_(width), entries_(rows * width) {}

  /// Return a row of the matrix, or of its coefficients.
  T *row(Index i, bool is_coefficient) {
    return &entries_[(is_coefficient ? i : (i / 2) + (i % 2 * half_)) * width_];
  }

  /// Add to the even or the odd rows a multiple of their two neighbours, mirrored at the ends.
  void add_neighbours(bool to_even, T factor) {
    T *even = entries_.data(), *odd = even + (half_ * width_);
    T *__restrict target = to_even ? even : odd;
    const T *__restrict source = to_even ? odd : even;
    const Index targets = (to_even ? half_ : rows_ - half_) * width_;
    const Index sources = (rows_ * width_) - targets, start = to_even ? width_ : 0;
    const Index stop = start + sources - width_;
    for (Index k = 0; k < start; ++k) {
      target[k] += 2 * factor * source[k];
    }
    for (Index k = start; k < stop; ++k) {
      target[k] += factor * (source[k - start] + source[k - start + width_]);
    }
    for (Index k = stop; k < targets; ++k) {
      target[k] += 2 * factor * source[k - start];
    }
  }

private:
  Index rows_, half_, width_;
  std::vector<T> entries_;
};

template <class T>
void lift(Out<T> matrix, Index rows, In<double> factors, double gain, bool is_inverse) {
  require(rows >= 2, "A column has two entries or more.");
  const Index columns = std::ssize(matrix) / rows, steps = std::ssize(factors);
  const Index width = std::min<Index>(columns, 256 / sizeof(T));
  const auto up = static_cast<T>(gain), down = static_cast<T>(1 / gain);
  const auto copy = [](const T *from, Index count, T scale, T *to) {
    std::transform(from, from + count, to, [=](T value) { return scale * value; });
  };
  Panel<T> panel(rows, width);
  for (Index start = 0; start < columns; start += width) {
    const Index count = std::min(width, columns - start);
    for (Index i = 0; i < rows; ++i) {
      const T scale = 2 * i < rows ? down : up;
      copy(&matrix[(i * columns) + start], count, is_inverse ? scale : 1, panel.row(i, is_inverse));
    }
    for (Index k = 0; k < steps; ++k) {
      const Index step = is_inverse ? steps - 1 - k : k;
      panel.add_neighbours(step % 2 == 1,
                           static_cast<T>(is_inverse ? -factors[step] : factors[step]));
    }
    for (Index i = 0; i < rows; ++i) {
      const T scale = 2 * i < rows ? up : down;
      copy(panel.row(i, !is_inverse), count, is_inverse ? 1 : scale,
           &matrix[(i * columns) + start]);
    }
  }
}

inline void integer_directions(In<double> rows, In<double> steps, double rounding,
                               Out<double> directions) {
  const Index count = std::ssize(steps), length = count > 0 ? std::ssize(rows) / count : 0;
  require(count <= length && count * length == std::ssize(rows), "The steps do not fit the rows.");
  std::vector<double> rest(rows.begin(), rows.end()), normal(length);
  for (Index j = 0; j < count; ++j) {
    const Index size = length - j;
    for (Index k = 0; k < size; ++k) {
      const double part = rest[(j * length) + j + k] / steps[j];
      directions[(j * length) + k] = normal[k] = std::trunc(part + std::copysign(rounding, part));
    }
    const double norm = std::sqrt(dot(normal.data(), normal.data(), size));
    const double scale = 2 / std::max(2 * norm * (norm + std::abs(normal[0])), 1.0);
    normal[0] += normal[0] < 0 ? -norm : norm;
    for (Index i = j + 1; i < count; ++i) {
      double *row = &rest[(i * length) + j];
      const double factor = scale * dot(row, normal.data(), size);
      for (Index k = 0; k < size; ++k) {
        row[k] -= factor * normal[k];
      }
    }
  }
}

} // namespace coding

// Scaling a three-way array by powers of two, so that its product with a matrix has rows of order 1.
//
// Cost: two reads and one write. Rounding: none, short of underflow.
#pragma once

#include "matrix.hpp"

namespace native {

/// The items of `array` are its rows a, and each has columns b that stand for 2^exponents[b] times
/// row b of `factor`. Write the scaled array, the scale of each (a, b), and each row's exponent.
template <class E>
void equilibrate(const View<E> &array, const View<E> &factor, const View<Real<E>> &exponents, bool keeps_dead_ends,
                 const View<E> &scaled, const View<Real<E>> &scales, const View<Real<E>> &rows) {
  using R = Real<E>;
  using Limits = std::numeric_limits<R>;
  constexpr R none = -Limits::infinity();
  const auto column_peaks = [](const Matrix<Single<E>> &matrix, R *peaks) {
    for (Index p = 0; p < matrix.packs(); ++p) {
      RealPack<E> peak{};
      for (Index i = 0; i < matrix.rows(); ++i) {
        peak = larger(magnitude(matrix[i][p]), peak);
      }
      write_pack<R>(reinterpret_cast<char *>(peaks + p * lanes<E>), peak);
    }
  };

  const Index count = array.columns, padded = ceil_divide(count, lanes<E>) * lanes<E>;
  std::vector<R> weights(padded), logs(array.items * padded), row_logs(array.items, none);
  Matrix<Single<E>> slice;
  slice.load(factor.transposed());
  column_peaks(slice, weights.data());
  for (Index b = 0; b < count; ++b) {
    weights[b] = exponents.get(0, 0, b) + std::log2(weights[b]);
  }
  for (Index a = 0; a < array.items; ++a) {
    slice.load(array.item_range(a, 1));
    column_peaks(slice, &logs[a * padded]);
    for (Index b = 0; b < count; ++b) {
      R &log = logs[a * padded + b];
      // No scale that R holds could raise a subnormal number all the way.
      log = log > 0 ? std::log2(std::max(log, Limits::min())) : none;
      row_logs[a] = larger(log + weights[b], row_logs[a]);
    }
  }

  const R largest = std::ranges::max(row_logs), of_zeros = largest > none ? largest : 0;
  std::vector<R> factors(padded);
  for (Index a = 0; a < array.items; ++a) {
    const R row = std::floor(row_logs[a] > none ? row_logs[a] : of_zeros);
    rows.set(0, 0, a, row);
    for (Index b = 0; b < count; ++b) {
      const R most = R{Limits::max_exponent >> 1} - std::floor(logs[a * padded + b]);
      const R exponent = std::min({exponents.get(0, 0, b) - row, most, R{Limits::max_exponent - 1}});
      factors[b] = weights[b] == none && !keeps_dead_ends ? 0 : std::exp2(exponent);
      scales.set(a, 0, b, factors[b]);
    }
    slice.load(array.item_range(a, 1));
    for (Index p = 0; p < slice.packs(); ++p) {
      const auto scale = read_pack<R>(reinterpret_cast<const char *>(&factors[p * lanes<E>]));
      for (Index i = 0; i < slice.rows(); ++i) {
        slice[i][p] = slice[i][p] * scale;
      }
    }
    slice.store(scaled.item_range(a, 1));
  }
}

} // namespace native

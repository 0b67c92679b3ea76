// Scaling a three-way array by powers of two, so that its product with a matrix stays in range.
//
// Cost: one read, and unless the array can stay as it is, another and a write.
// Rounding: none, short of underflow.
#pragma once

#include "matrix.hpp"

namespace native {

/// The items of `array` are its rows a. Its column b stands for 2^exponents[b] times row b of
/// `factor`.
template <class E> class Equilibration {
public:
  using R = Real<E>;

  Equilibration(const View<E> &array, const View<E> &factor, const View<R> &exponents)
      : array_(array), exponents_(exponents),
        padded_(ceil_divide(array.columns, lanes<E>) * lanes<E>), weights_(padded_),
        peaks_(array.items * padded_) {
    find_peaks(factor.transposed(), weights_.data());
    for (Index a = 0; a < array.items; ++a) {
      find_peaks(array.item_range(a, 1), &peaks_[a * padded_]);
    }
  }

  /// Tell whether no exponent is owed, and the product's rows can be squared and divided as they
  /// are.
  [[nodiscard]] bool is_ordinary() const {
    const R most = std::ldexp(R{1}, Limits::max_exponent / 8);
    for (Index b = 0; b < array_.columns; ++b) {
      if (exponents_.get(0, 0, b) != 0 || !(1 / most < weights_[b] && weights_[b] < most)) {
        return false;
      }
    }
    for (Index a = 0; a < array_.items; ++a) {
      R row = 0;
      for (Index b = 0; b < array_.columns; ++b) {
        row = larger(row, peaks_[a * padded_ + b] * weights_[b]);
      }
      if (!(1 / most < row && row < most)) {
        return false;
      }
    }
    return true;
  }

  /// Write the scaled array, the scale of each (a, b), and each row's exponent.
  void write(bool keeps_dead_ends, const View<E> &scaled, const View<R> &scales,
             const View<R> &rows) {
    std::vector<R> row_logs(array_.items, none), factors(padded_);
    for (Index b = 0; b < array_.columns; ++b) {
      const R weight = exponents_.get(0, 0, b) + std::log2(weights_[b]);
      for (Index a = 0; a < array_.items; ++a) {
        row_logs[a] = larger(log_peak(a, b) + weight, row_logs[a]);
      }
    }
    const R largest = std::ranges::max(row_logs), of_zeros = largest > none ? largest : 0;
    for (Index a = 0; a < array_.items; ++a) {
      const R row = std::floor(row_logs[a] > none ? row_logs[a] : of_zeros);
      rows.set(0, 0, a, row);
      for (Index b = 0; b < array_.columns; ++b) {
        const R most = R{Limits::max_exponent >> 1} - std::floor(log_peak(a, b));
        const R exponent =
            std::min({exponents_.get(0, 0, b) - row, most, R{Limits::max_exponent - 1}});
        factors[b] = weights_[b] == 0 && !keeps_dead_ends ? 0 : std::exp2(exponent);
        scales.set(a, 0, b, factors[b]);
      }
      slice_.load(array_.item_range(a, 1));
      for (Index p = 0; p < slice_.packs(); ++p) {
        const auto scale = read_pack<R>(reinterpret_cast<const char *>(&factors[p * lanes<E>]));
        for (Index i = 0; i < slice_.rows(); ++i) {
          slice_[i][p] = slice_[i][p] * scale;
        }
      }
      slice_.store(scaled.item_range(a, 1));
    }
  }

private:
  using Limits = std::numeric_limits<R>;
  static constexpr R none = -Limits::infinity();

  View<E> array_;
  View<R> exponents_;
  Index padded_;
  /// The largest entry in each row of the factor, and for each (a, b) of the array.
  std::vector<R> weights_, peaks_;
  Matrix<Single<E>> slice_;

  void find_peaks(const View<E> &matrix, R *peaks) {
    slice_.load(matrix);
    for (Index p = 0; p < slice_.packs(); ++p) {
      RealPack<E> peak{};
      for (Index i = 0; i < slice_.rows(); ++i) {
        peak = larger(magnitude(slice_[i][p]), peak);
      }
      write_pack<R>(reinterpret_cast<char *>(peaks + p * lanes<E>), peak);
    }
  }

  /// No scale that R holds could raise a subnormal number all the way.
  [[nodiscard]] R log_peak(Index a, Index b) const {
    const R peak = peaks_[a * padded_ + b];
    return peak > 0 ? std::log2(std::max(peak, Limits::min())) : none;
  }
};

} // namespace native

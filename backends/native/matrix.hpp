// A working matrix whose rows are packs, in one of two layouts. The factorisations serve both.
#pragma once

#include <vector>

#include "view.hpp"

namespace native {

/// One matrix. A pack holds neighbouring entries of a row, and zeros beyond its end.
template <class E> struct Single {
  using Entry = E;
  using Scalar = E;
  static constexpr Index width = lanes<E>, matrices = 1;

  static Scalar get(const Pack<E> *row, std::size_t j) { return lane(row[j / width], j % width); }
  static void set(Pack<E> *row, std::size_t j, Scalar x) { set_lane(row[j / width], j % width, x); }
  static auto total(auto pack) { return lane_sum(pack); }
  static auto largest(auto pack) { return lane_max(pack); }

  /// Call move(strip, row, pack, step) for strips that cover a view, each down a column of packs
  /// or along a row, whichever is nearer to the order of memory.
  template <class S> static void cover(const View<S> &view, Index stride, auto move) {
    const Index whole = view.column_stride == sizeof(S) ? view.columns / width : 0;
    for (Index i = 0; whole > 0 && i < view.rows; ++i) {
      move(Strip{view.at(0, i, 0), width, sizeof(S), whole, width * Index{sizeof(S)}}, i, 0, 1);
    }
    for (Index j = whole * width; j < view.columns; j += width) {
      const Index used = std::min(width, view.columns - j);
      const Strip strip{view.at(0, 0, j), used, view.column_stride, view.rows, view.row_stride};
      move(strip, 0, j / width, stride);
    }
  }
};

/// As many matrices as there are lanes. A pack holds the same entry of each, and so does a scalar.
template <class E> struct Stacked {
  using Entry = E;
  using Scalar = Pack<E>;
  static constexpr Index width = 1, matrices = lanes<E>;

  static Scalar get(const Pack<E> *row, std::size_t j) { return row[j]; }
  static void set(Pack<E> *row, std::size_t j, Scalar x) { row[j] = x; }
  static auto total(auto pack) { return pack; }
  static auto largest(auto pack) { return pack; }

  template <class S> static void cover(const View<S> &view, Index stride, auto move) {
    const bool is_by_column = view.row_stride == sizeof(S) &&
                              (view.column_stride != sizeof(S) || view.rows > view.columns);
    const View<S> by = is_by_column ? view.transposed() : view;
    for (Index i = 0; i < by.rows; ++i) {
      const Strip strip{by.at(0, i, 0), by.items, by.item_stride, by.columns, by.column_stride};
      is_by_column ? move(strip, 0, i, stride) : move(strip, i, 0, 1);
    }
  }
};

template <class Layout> class Matrix {
public:
  using E = typename Layout::Entry;
  using Scalar = typename Layout::Scalar;

  Matrix() = default;
  Matrix(Index rows, Index columns) { zero(rows, columns); }

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] Index columns() const { return columns_; }
  [[nodiscard]] Index packs() const { return ceil_divide(columns_, Layout::width); }
  [[nodiscard]] Index stride() const { return stride_; }
  Pack<E> *operator[](Index i) { return data_.data() + i * stride_; }
  const Pack<E> *operator[](Index i) const { return data_.data() + i * stride_; }
  [[nodiscard]] Scalar get(Index i, Index j) const { return Layout::get((*this)[i], j); }
  void set(Index i, Index j, Scalar x) { Layout::set((*this)[i], j, x); }

  /// Take a new shape, and leave the entries to the caller. Memory is kept from use to use.
  void resize(Index rows, Index columns) {
    rows_ = rows;
    columns_ = columns;
    // An odd stride spreads a column over all sets of the cache.
    stride_ = packs() | 1;
    data_.resize(std::max<std::size_t>(data_.size(), rows * stride_));
  }

  void zero(Index rows, Index columns) {
    resize(rows, columns);
    std::fill_n(data_.begin(), rows * stride_, Pack<E>{});
  }

  /// Copy a view. Stacked matrices are its first items, or as many that are chosen.
  template <class S> void load(const View<S> &view, const Index *chosen = nullptr) {
    resize(view.rows, view.columns);
    Layout::cover(view, stride_, [&](Strip strip, Index i, Index pack, Index step) {
      strip.chosen = chosen;
      gather<E, S>(strip, (*this)[i] + pack, step);
    });
  }

  /// Write as many leading rows and columns as the view has.
  void store(const View<E> &view, const Index *chosen = nullptr) const {
    Layout::cover(view, stride_, [&](Strip strip, Index i, Index pack, Index step) {
      strip.chosen = chosen;
      scatter<E>((*this)[i] + pack, step, strip);
    });
  }

  void scale_row(Index i, auto factor) {
    std::for_each_n((*this)[i], packs(), [&](Pack<E> &x) { x = x * factor; });
  }

  /// Return the largest magnitude in a row, lane by lane, or NaN if an entry is not finite.
  [[nodiscard]] RealPack<E> row_peaks(Index i) const {
    std::array<RealPack<E>, 4> peaks{};
    std::array<Pack<E>, 4> zeros{};
    in_chunks<4>(0, packs(), [&, row = (*this)[i]]<Index N>(Index p) {
      unrolled<N>([&](Index k) {
        peaks[k] = larger(peaks[k], magnitude(row[p + k]));
        add_product(zeros[k], row[p + k], Real<E>{0});
      });
    });
    return larger(larger(peaks[0], peaks[1]), larger(peaks[2], peaks[3])) +
           abs2(zeros[0] + zeros[1] + zeros[2] + zeros[3]);
  }

private:
  Index rows_ = 0, columns_ = 0, stride_ = 0;
  std::vector<Pack<E>> data_;
};

/// Return the power of two that brings a magnitude near to 1, as far as R and its inverse allow.
template <Number R> R normalizer(R peak) {
  constexpr int limit = std::numeric_limits<R>::max_exponent - 2;
  const bool is_usable = peak > 0 && std::isfinite(peak);
  return is_usable ? std::ldexp(R{1}, -std::clamp(std::ilogb(peak), -limit, limit)) : R{1};
}

/// Scale each matrix by its normalizer, which is put in factor. Fail if an entry is not finite.
template <class Layout> bool normalize(Matrix<Layout> &a, Real<typename Layout::Scalar> &factor) {
  RealPack<typename Layout::Entry> peaks{}, zeros{};
  for (Index i = 0; i < a.rows(); ++i) {
    const auto row = a.row_peaks(i);
    peaks = larger(peaks, row);
    zeros += row * 0;
  }
  for (Index l = 0; l < Layout::matrices; ++l) {
    set_lane(factor, l, normalizer(lane(Layout::largest(peaks), l)));
  }
  for (Index i = 0; i < a.rows(); ++i) {
    a.scale_row(i, factor);
  }
  return lane_sum(zeros) == 0;
}

} // namespace native

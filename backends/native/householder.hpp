// Householder reflections I − t v vᴴ, whose vectors v are the rows of a matrix.
#pragma once

#include "sums.hpp"

namespace native {

template <class Layout> struct Reflection {
  /// What is left of the vector, at its pivot.
  Real<typename Layout::Scalar> beta;
  typename Layout::Scalar t;
};

/// Turn row i, from the pivot on, into the v that maps it on a real multiple of a unit vector.
/// The matrix is normalized, so a row too small to square is below its rounding, and is dropped.
template <class Layout> Reflection<Layout> reflect(Matrix<Layout> &v, Index i, Index pivot) {
  using S = typename Layout::Scalar;
  using R = Real<S>;
  const Index first = pivot / Layout::width;
  for (Index j = first * Layout::width; j < pivot; ++j) {
    v.set(i, j, S{});
  }
  const S alpha = v.get(i, pivot);
  const R square = real(inner_products<1, 1>(v, i, v, i, first)[0]);
  const auto is_kept = square > least_square<typename Layout::Entry>;
  const R beta = is_kept ? -with_sign_of(root(square), real(alpha)) : R{} + 1;
  const S head = alpha - from_real<S>(beta);
  v.set(i, pivot, head);
  // Dividing twice keeps the third power of the norm from underflowing.
  return {is_kept ? beta : R{}, conj(head) * (1 / abs2(head)) * (is_kept ? -1 / beta : R{})};
}

/// Reflect each row of a, from row `begin` on, by row i of v.
template <class Layout>
[[gnu::flatten]] void reflect_rows(const Matrix<Layout> &v, Index i, Index pivot,
                                   typename Layout::Scalar t, Matrix<Layout> &a, Index begin) {
  const Index first = pivot / Layout::width, end = a.packs(), stride = a.stride();
  const auto *vector = v[i];
  in_chunks<4>(begin, a.rows(), [&]<Index N>(Index j) {
    auto weights = inner_products<1, N>(v, i, a, j, first);
    unrolled<N>([&](Index n) { weights[n] = -(t * weights[n]); });
    auto *rows = a[j];
    for (Index p = first; p < end; ++p) {
      const auto x = vector[p];
      unrolled<N>([&](Index n) { add_product(rows[n * stride + p], weights[n], x); });
    }
  });
}

/// Reflect each column of a, from pack `begin` on, by row i of v.
template <class Layout>
[[gnu::flatten]] void reflect_columns(const Matrix<Layout> &v, Index i, Index pivot,
                                      typename Layout::Scalar t, Matrix<Layout> &a, Index begin) {
  using P = Pack<typename Layout::Entry>;
  const P *vector = v[i];
  const Index end = v.columns(), stride = a.stride();
  in_chunks<4>(begin, a.packs(), [&]<Index N>(Index p) {
    P *columns = a[0] + p;
    auto weights = pairwise(pivot, end, [=](Index from, Index to) {
      std::array<P, N> sums;
      unrolled<N>([&](Index n) { sums[n] = P{}; });
      for (Index j = from; j < to; ++j) {
        const auto x = conj(Layout::get(vector, j));
        unrolled<N>([&](Index n) { add_product(sums[n], x, columns[j * stride + n]); });
      }
      return sums;
    });
    unrolled<N>([&](Index n) { weights[n] = -(t * weights[n]); });
    for (Index j = pivot; j < end; ++j) {
      const auto x = Layout::get(vector, j);
      unrolled<N>([&](Index n) { add_product(columns[j * stride + n], x, weights[n]); });
    }
  });
}

/// The reflections of a reduction. Number i has its pivot at i + offset.
template <class Layout> struct Reflections {
  Matrix<Layout> vectors;
  std::vector<typename Layout::Scalar> t;

  /// Undo them on the columns of a.
  void undo(Matrix<Layout> &a, Index offset) const {
    for (Index i = std::ssize(t) - 1; i >= 0; --i) {
      reflect_columns(vectors, i, i + offset, conj(t[i]), a, 0);
    }
  }
};

} // namespace native

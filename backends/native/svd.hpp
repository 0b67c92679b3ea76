// Singular values and left vectors: a QR factorisation, Golub and Kahan's reduction of its
// triangle, then the implicit QR iteration. Nothing is squared.
//
// Cost, with sides n ≤ m: 2n²m + 2n³ flops and about 2n² rotations for the values, and 8n² flops
// for each vector, with 4nm more if the matrix is tall.
// Rounding: the pairs are those of a matrix within about √n epsilons of the norm.
#pragma once

#include "householder.hpp"
#include "implicit_qr.hpp"

namespace native {

template <class Layout> class Svd {
public:
  using S = typename Layout::Scalar;
  using R = Real<S>;

  ImplicitQr<Layout> iteration;
  /// What the matrix was multiplied by.
  R factor{};

  void load(const View<typename Layout::Entry> &view, const Index *chosen = nullptr) {
    is_tall_ = view.rows > view.columns;
    long_side_.vectors.load(is_tall_ ? view.transposed() : view, chosen);
  }

  /// The input as it was loaded, with its short side as the rows.
  [[nodiscard]] const Matrix<Layout> &wide() const { return long_side_.vectors; }
  [[nodiscard]] Index rows() const { return is_tall_ ? wide().columns() : wide().rows(); }

  /// Find the values. Fail if an entry is not finite, or the iteration does not converge.
  bool compute(Index most_sweeps) {
    if (!normalize(long_side_.vectors, factor)) {
      return false;
    }
    const FlushToZero flushing;
    const bool is_square = wide().rows() == wide().columns();
    bidiagonalize(is_square ? long_side_.vectors : triangularize());
    return iteration.template converge<Band::bidiagonal>(most_sweeps);
  }

  /// As ImplicitQr::vectors.
  void vectors(Matrix<Layout> &z, Index first, R rank) const {
    const FlushToZero flushing;
    iteration.vectors(z, first, rank);
    left_.undo(z, 0);
    if (is_tall_) {
      long_side_.undo(z, 0);
    }
  }

private:
  Reflections<Layout> long_side_, left_;
  Matrix<Layout> triangle_;
  bool is_tall_ = false;

  Matrix<Layout> &triangularize() {
    Matrix<Layout> &a = long_side_.vectors;
    triangle_.zero(a.rows(), a.rows());
    long_side_.t.clear();
    for (Index i = 0; i < a.rows(); ++i) {
      for (Index j = 0; j < i; ++j) {
        is_tall_ ? triangle_.set(j, i, a.get(i, j)) : triangle_.set(i, j, a.get(i, j));
      }
      const auto [beta, t] = reflect(a, i, i);
      triangle_.set(i, i, from_real<S>(beta));
      long_side_.t.push_back(t);
      reflect_rows(a, i, i, t, a, i + 1);
    }
    return triangle_;
  }

  void bidiagonalize(Matrix<Layout> &a) {
    const Index size = a.rows();
    iteration.start(size);
    left_.vectors.zero(size, size);
    left_.t.clear();
    for (Index j = 0; j < size; ++j) {
      for (Index i = j; i < size; ++i) {
        left_.vectors.set(j, i, a.get(i, j));
      }
      const auto left = reflect(left_.vectors, j, j);
      iteration.d[j] = left.beta;
      left_.t.push_back(left.t);
      if (j + 1 < size) {
        reflect_columns(left_.vectors, j, j, left.t, a, (j + 1) / Layout::width);
        const auto right = reflect(a, j, j + 1);
        iteration.e[j] = right.beta;
        reflect_rows(a, j, j + 1, right.t, a, j + 1);
      }
    }
  }
};

} // namespace native

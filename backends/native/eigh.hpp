// The eigenpairs of Hermitian matrices: Householder's reduction, then the implicit QR iteration.
//
// Cost: 4n³/3 flops and about n² rotations for the values, and 8n² flops for each vector.
// Rounding: the pairs are those of a matrix within about √n epsilons of the norm.
#pragma once

#include "householder.hpp"
#include "implicit_qr.hpp"

namespace native {

template <class Layout> class Eigh {
public:
  using S = typename Layout::Scalar;
  using R = Real<S>;

  ImplicitQr<Layout> iteration;
  /// What the matrix was multiplied by.
  R factor{};

  /// The input, which is overwritten. Of a stacked one, only the upper triangle counts.
  Matrix<Layout> &matrix() { return reflections_.vectors; }
  [[nodiscard]] Index rows() const { return reflections_.vectors.rows(); }

  /// Find the values. Fail if an entry is not finite, or the iteration does not converge.
  bool compute(Index most_sweeps) {
    if (!normalize(matrix(), factor)) {
      return false;
    }
    const FlushToZero flushing;
    tridiagonalize();
    return iteration.template converge<Band::tridiagonal>(most_sweeps);
  }

  /// As ImplicitQr::vectors.
  void vectors(Matrix<Layout> &z, Index first, R rank) const {
    const FlushToZero flushing;
    iteration.vectors(z, first, rank);
    reflections_.undo(z, 1);
  }

private:
  using P = Pack<typename Layout::Entry>;

  Reflections<Layout> reflections_;
  Matrix<Layout> work_;

  /// A reflection by v takes v wᴴ + w vᴴ from the matrix, where w follows from its product with v.
  /// That update waits for the pass that forms the next product, so each step reads the rest once.
  [[gnu::flatten]] void tridiagonalize() {
    Matrix<Layout> &a = matrix();
    const Index size = a.rows(), end = a.packs();
    iteration.start(size);
    reflections_.t.clear();
    work_.zero(3, size);
    const P *v = work_[2];
    for (Index j = 0; j < size; ++j) {
      P *w = work_[j % 2], *product = work_[1 - j % 2], *u = a[j];
      const S v_j = Layout::get(v, j), w_j = Layout::get(w, j);
      for (Index p = j / Layout::width; p < end; ++p) {
        u[p] = conj(u[p]) - conj(v_j) * w[p] - conj(w_j) * v[p];
        product[p] = P{};
      }
      iteration.d[j] = real(a.get(j, j));
      if (j + 1 == size) {
        break;
      }
      const auto [beta, t] = reflect(a, j, j + 1);
      iteration.e[j] = beta;
      reflections_.t.push_back(t);
      update_and_multiply(j + 1, v, w, u, product);

      const Index first = (j + 1) / Layout::width;
      const R along = real(inner_products<1, 1>(a, j, work_, 1 - j % 2, first)[0] * t * conj(t));
      for (Index p = first; p < end; ++p) {
        product[p] = conj(t) * product[p] - (along / 2) * u[p];
      }
      v = u;
    }
  }

  /// Update rows `begin` and up, each from the pack on the diagonal, and multiply them by u.
  void update_and_multiply(Index begin, const P *v, const P *w, const P *u, P *product) {
    Matrix<Layout> &a = matrix();
    const Index end = a.packs(), stride = a.stride();
    in_chunks<tile<typename Layout::Entry>>(begin, a.rows(), [&]<Index N>(Index i) {
      std::array<S, N> v_i, w_i, u_i;
      std::array<P, N> sums;
      P *rows = a[i];
      const auto updated = [&](Index n, Index p) {
        P x = rows[n * stride + p];
        add_product(x, v_i[n], conj(w[p]));
        add_product(x, w_i[n], conj(v[p]));
        add_product(sums[n], x, u[p]);
        return x;
      };
      const Index shared = (i + N - 1) / Layout::width + 1;
      unrolled<N>([&](Index n) {
        v_i[n] = -Layout::get(v, i + n);
        w_i[n] = -Layout::get(w, i + n);
        u_i[n] = Layout::get(u, i + n);
        sums[n] = P{};
        const Index diagonal = (i + n) / Layout::width;
        rows[n * stride + diagonal] = updated(n, diagonal);
        for (Index p = diagonal + 1; p < shared; ++p) {
          rows[n * stride + p] = updated(n, p);
          add_product(product[p], conj(rows[n * stride + p]), u_i[n]);
        }
      });
      for (Index p = shared; p < end; ++p) {
        std::array<P, N> x;
        P mirrored = product[p];
        unrolled<N>([&](Index n) {
          x[n] = updated(n, p);
          add_product(mirrored, conj(x[n]), u_i[n]);
        });
        unrolled<N>([&](Index n) { rows[n * stride + p] = x[n]; });
        product[p] = mirrored;
      }
      unrolled<N>([&](Index n) {
        Layout::set(product, i + n, Layout::get(product, i + n) + Layout::total(sums[n]));
      });
    });
  }
};

} // namespace native

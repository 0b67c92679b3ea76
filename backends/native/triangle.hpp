// The triangle L of a long matrix A, with L Lᴴ = A Aᴴ: a QR factorisation whose Q is never formed.
//
// Panels of columns that fit in the cache are folded into a running triangle by Householder
// reflections, and triangles are merged in a tree (Demmel and others, SIAM J. Sci. Comput. 34,
// 2012).
//
// Cost, for n rows and m columns: 2n²m flops and one read. A matrix of extreme scale takes two.
// Rounding: L is exact for a matrix whose every row is within about √n + log m epsilons of A's.
#pragma once

#include "sums.hpp"
#include "threads.hpp"

namespace native {

template <class E> class RunningTriangle {
public:
  explicit RunningTriangle(Index size = 0) : size_(size), entries_(size * size) {}

  [[nodiscard]] View<E> view() {
    constexpr Index bytes = sizeof(E);
    return {reinterpret_cast<char *>(entries_.data()), 1, size_, size_, 0, bytes, size_ * bytes};
  }

  /// Take in further columns, which are overwritten.
  [[gnu::flatten]] void fold(Matrix<Single<E>> &panel) {
    in_chunks<tile<E>>(0, size_, [&]<Index K>(Index j) {
      Block<K> block;
      for (Index k = 0; k < K; ++k) {
        const Block<1> one = reflection(panel, j + k);
        block.heads[k] = one.heads[0];
        block.t[k] = one.t[0];
        in_chunks<2>(j + k + 1, j + K, [&]<Index N>(Index i) { apply<N>(one, panel, j + k, i); });
      }
      if (j + K < size_) {
        block.overlaps = inner_products<K, K>(panel, j, panel, j, 0);
        in_chunks<tile<E>>(j + K, size_, [&]<Index N>(Index i) { apply<N>(block, panel, j, i); });
      }
    });
  }

private:
  using R = Real<E>;

  /// K reflections I − t v vᴴ. Each v has a head in the triangle, and its tail is a row of a panel.
  template <Index K> struct Block {
    std::array<R, K> heads, t;
    std::array<E, K * K> overlaps;
  };

  Index size_;
  std::vector<E> entries_;

  E &at(Index i, Index j) { return entries_[j * size_ + i]; }

  Block<1> reflection(const Matrix<Single<E>> &panel, Index j) {
    const R alpha = real(at(j, j)), tail = real(inner_products<1, 1>(panel, j, panel, j, 0)[0]);
    if (tail < least_square<E>) {
      return {};
    }
    const R beta = -with_sign_of(root(alpha * alpha + tail), alpha);
    at(j, j) = from_real<E>(beta);
    return {{alpha - beta}, {-1 / (beta * (alpha - beta))}, {}};
  }

  /// Apply the reflections of rows j and up to N rows from i on, in one pass over those.
  template <Index N, Index K>
  void apply(const Block<K> &block, Matrix<Single<E>> &panel, Index j, Index i) {
    auto weights = inner_products<K, N>(panel, j, panel, i, 0);
    unrolled<K>([&](Index k) {
      unrolled<N>([&](Index n) {
        E &entry = at(i + n, j + k), sum = weights[k * N + n] + block.heads[k] * entry;
        unrolled<K>([&](Index l) {
          if (l < k) {
            add_product(sum, block.overlaps[k * K + l], weights[l * N + n]);
          }
        });
        weights[k * N + n] = -block.t[k] * sum;
        add_product(entry, block.heads[k], weights[k * N + n]);
      });
    });
    const Index stride = panel.stride(), end = panel.packs();
    const Pack<E> *tails = panel[j];
    Pack<E> *rows = panel[i];
    for (Index p = 0; p < end; ++p) {
      std::array<Pack<E>, K> v;
      unrolled<K>([&](Index k) { v[k] = tails[k * stride + p]; });
      unrolled<N>([&](Index n) {
        Pack<E> x = rows[n * stride + p];
        unrolled<K>([&](Index k) { add_product(x, weights[k * N + n], v[k]); });
        rows[n * stride + p] = x;
      });
    }
  }
};

template <class E> class LongQr {
public:
  LongQr(const View<E> &matrix, Team &team)
      : matrix_(matrix), team_(team), factors_(matrix.rows, 1) {}

  void write_triangle(const View<E> &out) {
    RunningTriangle<E> triangle = factorize();
    if (choose_factors(triangle.view())) {
      triangle = factorize();
    }
    const View<E> scaled = triangle.view();
    for (Index i = 0; i < out.rows; ++i) {
      for (Index j = 0; j < out.columns; ++j) {
        out.set(0, i, j, scaled.get(0, i, j) * (1 / factors_[i]));
      }
    }
  }

private:
  using Panel = Matrix<Single<E>>;
  using R = Real<E>;

  static constexpr Index panel_columns = longest_run * lanes<E>;
  /// Each fold rounds the running triangle, so one takes in no more panels than this.
  static constexpr Index most_folds = 32;

  View<E> matrix_;
  Team &team_;
  /// What each row is multiplied by.
  std::vector<R> factors_;

  RunningTriangle<E> factorize() {
    const Index rows = matrix_.rows;
    const Parts parts(matrix_.columns, std::max(6 * rows, task_entries / rows), panel_columns,
                      rows > 64 ? 8 : 64);
    std::vector<RunningTriangle<E>> triangles(parts.count());
    team_.run<Panel>(parts.count(), [&](Panel &panel, Index k) {
      triangles[k] = of_columns(matrix_.column_range(parts.begin(k), parts.size(k)), panel);
    });
    for (Index gap = 1; gap < parts.count(); gap *= 2) {
      team_.run<Panel>(parts.count() / (2 * gap), [&](Panel &panel, Index k) {
        merge(triangles[2 * k * gap], triangles[(2 * k + 1) * gap], panel);
      });
    }
    return std::move(triangles[0]);
  }

  RunningTriangle<E> of_columns(const View<E> &columns, Panel &panel) {
    if (columns.columns > std::max(most_folds * panel_columns, 8 * columns.rows)) {
      const Index half = ceil_divide(columns.columns, 2 * panel_columns) * panel_columns;
      RunningTriangle<E> left = of_columns(columns.column_range(0, half), panel);
      RunningTriangle<E> right = of_columns(columns.column_range(half, half), panel);
      merge(left, right, panel);
      return left;
    }
    RunningTriangle<E> triangle(columns.rows);
    for (Index j = 0; j < columns.columns; j += panel_columns) {
      team_.checkpoint();
      panel.load(columns.column_range(j, panel_columns));
      for (Index i = 0; i < panel.rows(); ++i) {
        if (factors_[i] != 1) {
          panel.scale_row(i, factors_[i]);
        }
      }
      triangle.fold(panel);
    }
    return triangle;
  }

  void merge(RunningTriangle<E> &into, RunningTriangle<E> &other, Panel &panel) {
    for (Index j = 0; j < matrix_.rows; j += panel_columns) {
      team_.checkpoint();
      panel.load(other.view().column_range(j, panel_columns));
      into.fold(panel);
    }
  }

  /// Normalize each row whose squares may have left the range of R. Tell whether there was one.
  bool choose_factors(const View<E> &triangle) {
    const R least = least_square<E> / abs2(epsilon<E>) * static_cast<R>(matrix_.columns);
    bool has_changed = false;
    for (Index i = 0; i < triangle.rows; ++i) {
      R square = 0, peak = 0;
      for (Index j = 0; j <= i; ++j) {
        square += abs2(triangle.get(0, i, j));
      }
      if (least < square && square < 1 / least_square<E>) {
        continue;
      }
      for (Index j = 0; j < matrix_.columns; ++j) {
        peak = larger(peak, magnitude(matrix_.get(0, i, j)));
      }
      factors_[i] = normalizer(peak);
      has_changed = has_changed || factors_[i] != 1;
    }
    return has_changed;
  }
};

} // namespace native

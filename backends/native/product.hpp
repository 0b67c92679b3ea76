// The product W A, and for W = Uᴴ the true residual ‖A − U Uᴴ A‖² in the same pass.
//
// Cost, for A of n × m and W of r × n: 2nmr flops, twice that with the residual, and one read.
// Rounding: that of sums of 64 + n / 64 terms. The residual is formed entry by entry and is no
// difference of norms, so it is right to that many epsilons of ‖A‖, not of ‖A‖².
#pragma once

#include <numeric>

#include "matrix.hpp"
#include "threads.hpp"

namespace native {

/// What is asked for. A projection conjugates the entries of W.
enum class Multiplying : char { product, projection, measured_projection };

template <class E> class Product {
public:
  /// Write the product of each pair of matrices. Return the sum of the residuals, or zero.
  static double run(const View<E> &w, const View<E> &a, const View<E> &out, Multiplying kind,
                    Team &team) {
    const bool measures = kind == Multiplying::measured_projection;
    const bool has_other_parts = a.items > 1 || (!measures && w.rows > a.columns);
    const Index width = panel_columns(a, has_other_parts ? 1 : 4), work = task_entries * 8;
    const Parts items(a.items, work / (w.rows * a.rows * a.columns), 1, 1024);
    const Parts columns(a.columns, work / (w.rows * a.rows), width, 256);
    // Each part of the rows reads the panels again, so they are cut only where the columns are few.
    const Index most = measures ? 1 : ceil_divide(ceil_divide(w.rows, 64), columns.count());
    const Parts rows(w.rows, work / (a.rows * a.columns), tile_rows, most);
    std::vector<double> residuals(items.count() * rows.count() * columns.count());
    team.run<Product>(std::ssize(residuals), [&](Product &state, Index task) {
      const Index c = task % columns.count(), r = task / columns.count() % rows.count();
      const Index i = task / columns.count() / rows.count();
      for (Index item = items.begin(i); item < items.begin(i + 1); ++item) {
        const auto weights = w.item_range(item, 1).row_range(rows.begin(r), rows.size(r));
        const auto target = out.item_range(item, 1).row_range(rows.begin(r), rows.size(r));
        for (Index j = columns.begin(c); j < columns.begin(c + 1); j += width) {
          team.checkpoint();
          state.panel_.load(a.item_range(item, 1).column_range(j, width));
          state.multiply(weights, kind != Multiplying::product);
          state.product_.store(target.column_range(j, width));
          residuals[task] += measures ? state.residual(weights.transposed()) : 0;
        }
      }
    });
    return std::accumulate(residuals.begin(), residuals.end(), 0.0);
  }

private:
  using Panel = Matrix<Single<E>>;

  static constexpr Index tile_packs = is_complex<E> || registers < 32 ? 2 : 4;
  static constexpr Index tile_rows = is_complex<E> ? registers / 8 : 6;
  /// So many rows of a tile's width stay in the first cache.
  static constexpr Index depth = 64;

  Panel panel_, product_;

  /// A panel stays in the second cache. Its rows are long enough for memory to stream them.
  static Index panel_columns(const View<E> &a, Index shares) {
    constexpr Index bytes = 256 << 10, tile = tile_packs * lanes<E>, most = 8192 / sizeof(E);
    const Index fitting = std::min({bytes / (a.rows * Index{sizeof(E)}), a.columns / shares, most});
    return std::max<Index>(ceil_divide(fitting, tile), 2) * tile;
  }

  /// Combine some rows of x, over N packs, by each of M rows of weights.
  template <Index M, Index N>
  static auto combinations(const View<E> &w, const Panel &x, Index first, Index p,
                           bool conjugates) {
    std::array<Pack<E>, M * N> sums;
    unrolled<M * N>([&](Index k) { sums[k] = Pack<E>{}; });
    for (Index k = 0; k < w.columns; ++k) {
      const Pack<E> *row = x[first + k] + p;
      unrolled<M>([&](Index m) {
        // With a read on each side of this branch, GCC would keep the sums on the stack.
        const E entry = w.get(0, m, k), weight = conjugates ? conj(entry) : entry;
        unrolled<N>([&](Index n) { add_product(sums[m * N + n], weight, row[n]); });
      });
    }
    return sums;
  }

  [[gnu::flatten]] void multiply(const View<E> w, bool conjugates) {
    product_.resize(w.rows, panel_.columns());
    const Index stride = product_.stride();
    for (Index first = 0; first < panel_.rows(); first += depth) {
      in_chunks<tile_packs>(0, panel_.packs(), [&]<Index N>(Index p) {
        in_chunks<tile_rows>(0, w.rows, [&]<Index M>(Index i) {
          const auto weights = w.row_range(i, M).column_range(first, depth);
          const auto sums = combinations<M, N>(weights, panel_, first, p, conjugates);
          Pack<E> *corner = product_[i] + p;
          unrolled<M * N>([&](Index k) {
            Pack<E> &target = corner[k / N * stride + k % N];
            target = first == 0 ? sums[k] : target + sums[k];
          });
        });
      });
    }
  }

  [[gnu::flatten]] [[nodiscard]] double residual(const View<E> basis) const {
    double total = 0;
    in_chunks<tile_packs>(0, panel_.packs(), [&]<Index N>(Index p) {
      RealPack<E> squares{};
      in_chunks<tile_rows>(0, panel_.rows(), [&]<Index M>(Index i) {
        const auto sums = combinations<M, N>(basis.row_range(i, M), product_, 0, p, false);
        std::array<RealPack<E>, N> parts{};
        unrolled<M * N>(
            [&](Index k) { parts[k % N] += abs2(panel_[i + k / N][p + k % N] - sums[k]); });
        unrolled<N>([&](Index n) { squares += parts[n]; });
      });
      total += lane_sum(squares);
    });
    return total;
  }
};

} // namespace native

// The coordinates Uᴴ A of a matrix in a basis, and the true residual ‖A − U Uᴴ A‖², in one pass.
//
// Cost, for A of n × m and r vectors: 2nmr flops, twice that with the residual, and one read.
// Rounding: that of sums of 256 + n / 256 terms. The residual is formed entry by entry and is no
// difference of norms, so it is right to that many epsilons of ‖A‖, not of ‖A‖².
#pragma once

#include <numeric>

#include "sums.hpp"
#include "threads.hpp"

namespace native {

template <class E> class Projection {
public:
  /// Write the coordinates of each matrix. Return the sum of the residuals, if they are wanted.
  static double run(const View<E> &basis, const View<E> &a, const View<E> &out, bool measures,
                    Team &team) {
    const Index width = panel_columns(a.rows);
    const Parts items(a.items, task_entries / (a.rows * a.columns), 1, 1024);
    const Parts columns(a.columns, task_entries / a.rows, width, 256);
    std::vector<double> residuals(items.count() * columns.count());
    team.run<Projection>(std::ssize(residuals), [&](Projection &work, Index task) {
      const Index i = task / columns.count(), c = task % columns.count();
      double residual = 0;
      for (Index item = items.begin(i); item < items.begin(i + 1); ++item) {
        work.take_basis(basis, item);
        for (Index j = columns.begin(c); j < columns.begin(c + 1); j += width) {
          team.checkpoint();
          work.panel_.load(a.item_range(item, 1).column_range(j, width));
          work.project();
          work.coordinates_.store(out.item_range(item, 1).column_range(j, width));
          residual += measures ? work.residual() : 0;
        }
      }
      residuals[task] = residual;
    });
    return std::accumulate(residuals.begin(), residuals.end(), 0.0);
  }

private:
  static constexpr Index tile_packs = is_complex<E> ? 2 : (registers == 32 ? 4 : 3);
  static constexpr Index tile_rows = is_complex<E> && registers < 32 ? 2 : 4;
  static constexpr Index longest_sum = 256;

  Matrix<Single<E>> panel_, coordinates_;
  std::vector<E> basis_;
  Index item_ = -1, rank_ = 0;

  /// A panel fills about the first cache, but has at least one tile in each row.
  static Index panel_columns(Index rows) {
    constexpr Index bytes = Index{32} << 10;
    const Index tiles = bytes / (rows * tile_packs * Index{sizeof(Pack<E>)});
    return std::clamp<Index>(tiles, 4, 32) * tile_packs * lanes<E>;
  }

  void take_basis(const View<E> &basis, Index item) {
    if (std::exchange(item_, item) == item) {
      return;
    }
    rank_ = basis.columns;
    basis_.resize(basis.rows * rank_);
    for (Index i = 0; i < basis.rows; ++i) {
      if (basis.column_stride == sizeof(E)) {
        std::memcpy(&basis_[i * rank_], basis.at(item, i, 0), rank_ * sizeof(E));
        continue;
      }
      for (Index k = 0; k < rank_; ++k) {
        basis_[i * rank_ + k] = basis.get(item, i, k);
      }
    }
  }

  /// Return M combinations of some rows of x, over N packs. weight(m, k) goes with row k.
  template <Index M, Index N>
  static auto combinations(const Matrix<Single<E>> &x, Index begin, Index end, Index p,
                           auto weight) {
    std::array<Pack<E>, M * N> sums;
    unrolled<M * N>([&](Index k) { sums[k] = Pack<E>{}; });
    for (Index k = begin; k < end; ++k) {
      const Pack<E> *row = x[k] + p;
      unrolled<M>([&](Index m) {
        const E w = weight(m, k);
        unrolled<N>([&](Index n) { add_product(sums[m * N + n], w, row[n]); });
      });
    }
    return sums;
  }

  [[gnu::flatten]] void project() {
    coordinates_.resize(rank_, panel_.columns());
    for (Index begin = 0; begin < panel_.rows(); begin += longest_sum) {
      const Index end = std::min(begin + longest_sum, panel_.rows());
      in_chunks<tile_packs>(0, panel_.packs(), [&]<Index N>(Index p) {
        in_chunks<tile_rows>(0, rank_, [&]<Index M>(Index i) {
          const auto weight = [&](Index m, Index k) { return conj(basis_[k * rank_ + i + m]); };
          const auto sums = combinations<M, N>(panel_, begin, end, p, weight);
          Pack<E> *corner = coordinates_[i] + p;
          unrolled<M * N>([&, stride = coordinates_.stride()](Index k) {
            Pack<E> &target = corner[k / N * stride + k % N];
            target = begin == 0 ? sums[k] : target + sums[k];
          });
        });
      });
    }
  }

  [[gnu::flatten]] [[nodiscard]] double residual() const {
    double total = 0;
    in_chunks<tile_packs>(0, panel_.packs(), [&]<Index N>(Index p) {
      std::array<RealPack<E>, N> squares{};
      in_chunks<tile_rows>(0, panel_.rows(), [&]<Index M>(Index i) {
        const auto weight = [&](Index m, Index k) { return basis_[(i + m) * rank_ + k]; };
        const auto sums = combinations<M, N>(coordinates_, 0, rank_, p, weight);
        unrolled<M * N>(
            [&](Index k) { squares[k % N] += abs2(panel_[i + k / N][p + k % N] - sums[k]); });
      });
      total += lane_sum(std::accumulate(squares.begin(), squares.end(), RealPack<E>{}));
    });
    return total;
  }
};

} // namespace native

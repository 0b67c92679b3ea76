// The kernels that check a result. They share no arithmetic with those that truncate, so that a
// fault in one of those cannot hide itself.
#pragma once

#include <numeric>

#include "matrix.hpp"
#include "threads.hpp"

namespace native {

/// Return the squared norm of some entries that lie side by side.
template <class E> [[gnu::flatten]] double energy(const View<E> &row) {
  constexpr Index group = 4, step = group * lanes<E>, run = 32 * step;
  const Index whole = row.columns / step * step;
  double total = 0;
  for (Index first = 0; first < whole; first += run) {
    std::array<RealPack<E>, group> sums{};
    for (Index j = first; j < std::min(first + run, whole); j += step) {
      const char *entries = row.at(0, 0, j);
      unrolled<group>([&](Index k) { sums[k] += abs2(read_pack<E>(entries + k * sizeof(Pack<E>))); });
    }
    total += lane_sum(sums[0] + sums[1] + sums[2] + sums[3]);
  }
  for (Index j = whole; j < row.columns; ++j) {
    total += abs2(row.get(0, 0, j));
  }
  return total;
}

/// Return the squared norm of each row of a matrix in plain layout. Cost: one read.
template <class E> std::vector<double> row_energies(const View<E> &a, Team &team) {
  const Parts rows(a.rows, task_entries / a.columns, 1, 1024);
  const Parts columns(a.columns, 4 * task_entries, 1024, 256);
  std::vector<double> sums(a.rows * columns.count()), totals(a.rows);
  team.run(rows.count() * columns.count(), [&](Index task) {
    const Index r = task / columns.count(), c = task % columns.count();
    for (Index i = rows.begin(r); i < rows.begin(r + 1); ++i) {
      const View<E> part = a.row_range(i, 1).column_range(columns.begin(c), columns.size(c));
      sums[i * columns.count() + c] = energy(part);
    }
  });
  for (Index i = 0; i < a.rows; ++i) {
    const auto first = sums.begin() + i * columns.count();
    totals[i] = std::accumulate(first, first + columns.count(), 0.0);
  }
  return totals;
}

/// Add row i of a matrix, times weights[i], to row i % out.rows. Cost: one read.
template <class E>
void dealt_sums(const View<E> &a, const View<Real<E>> &weights, const View<E> &out, Team &team) {
  constexpr Index width = 1024;
  const Index groups = out.rows, spans = ceil_divide(a.columns, width);
  const Parts parts(spans * groups, task_entries * groups / (a.rows * std::min(a.columns, width)), 1,
                    1024);
  team.run<Matrix<Single<E>>>(parts.count(), [&](auto &sums, Index k) {
    for (Index task = parts.begin(k); task < parts.begin(k + 1); ++task) {
      const Index group = task / spans, first = task % spans * width;
      const View<E> span = a.column_range(first, width);
      const Index whole = span.column_stride == sizeof(E) ? span.columns / lanes<E> : 0;
      sums.zero(1, span.columns);
      Pack<E> *sum = sums[0];
      in_chunks<4>(0, ceil_divide(a.rows - group, groups), [&]<Index N>(Index turn) {
        std::array<const char *, N> rows;
        std::array<Real<E>, N> w;
        unrolled<N>([&](Index n) {
          const Index i = group + (turn + n) * groups;
          rows[n] = span.at(0, i, 0);
          w[n] = weights.get(0, 0, i);
          for (Index j = whole * lanes<E>; j < span.columns; ++j) {
            sums.set(0, j, sums.get(0, j) + w[n] * span.get(0, i, j));
          }
        });
        for (Index p = 0; p < whole; ++p) {
          Pack<E> x = sum[p];
          unrolled<N>([&](Index n) { add_product(x, w[n], read_pack<E>(rows[n] + p * sizeof(x))); });
          sum[p] = x;
        }
      });
      sums.store(out.row_range(group, 1).column_range(first, width));
    }
  });
}

/// Measures, item by item, how far the trace of a product of matrices is from a vector.
///
/// Factor k of an item has shape (r[k] · n[k], r[k + 1]), and is n[k] matrices of r[k] × r[k + 1],
/// with r[d] = r[0]. Entry (i[0], ..., i[d − 1]) of the vector is held against the trace of the
/// product of matrices i[k]. Cost: about 2 r[0] r[1] flops for each entry; zero padding is skipped.
template <class E> class ProductResiduals {
public:
  static void run(const std::vector<View<E>> &factors, const View<E> &targets,
                  const View<Real<E>> &out, Team &team) {
    const Parts parts(targets.rows, task_entries / targets.columns, 1, 1024);
    team.run<ProductResiduals>(parts.count(), [&](ProductResiduals &work, Index k) {
      for (Index item = parts.begin(k); item < parts.begin(k + 1); ++item) {
        team.checkpoint();
        out.set(0, 0, item, static_cast<Real<E>>(work.residual(factors, targets, item)));
      }
    });
  }

private:
  /// Products of the last factors, with a row for each index of the bond where they begin.
  std::vector<E> tail_, longer_, difference_;

  double residual(const std::vector<View<E>> &factors, const View<E> &targets, Index item) {
    const Index ends = factors.back().columns, size = targets.columns;
    difference_.assign(size + lanes<E>, E{});
    for (Index end = 0; end < ends; ++end) {
      tail_.assign(ends + lanes<E>, E{});
      tail_[end] = from_real<E>(1);
      Index length = 1, live = end + 1;
      for (Index k = std::ssize(factors) - 1; k >= 0; --k) {
        const Index rank = k > 0 ? factors[k - 1].columns : ends, n = factors[k].rows / rank;
        View<E> rows = factors[k].item_range(item, 1).column_range(0, live);
        rows = k > 0 ? rows : rows.row_range(end * n, n);
        live = ceil_divide(without_padding(rows), n);
        rows.rows = live * n;
        multiply(rows, length);
        length *= n;
      }
      for (Index j = 0; j < live * size; ++j) {
        difference_[j] = difference_[j] + tail_[j];
      }
    }
    return distance(targets, item);
  }

  /// Count the rows before those that are all zero.
  static Index without_padding(const View<E> &matrix) {
    for (Index i = matrix.rows; i > 0; --i) {
      bool is_live = false;
      for (Index j = 0; j < matrix.columns; ++j) {
        is_live |= !is_zero(matrix.get(0, i - 1, j));
      }
      if (is_live) {
        return i;
      }
    }
    return 0;
  }

  /// Multiply the tail, whose rows have this length, from the left.
  [[gnu::flatten]] void multiply(const View<E> matrix, Index length) {
    longer_.resize(std::max<std::size_t>(longer_.size(), matrix.rows * length + lanes<E>));
    const char *source = reinterpret_cast<const char *>(tail_.data());
    char *target = reinterpret_cast<char *>(longer_.data());
    const Index bytes = length * sizeof(E), packs = ceil_divide(length, lanes<E>);
    // A row's last pack runs over into the next row, which is written later: so the last go first.
    in_chunks<2>(0, packs, [&]<Index N>(Index back) {
      const Index offset = (packs - back - N) * sizeof(Pack<E>);
      in_chunks<4>(0, matrix.rows, [&]<Index M>(Index i) {
        std::array<Pack<E>, M * N> sums;
        unrolled<M * N>([&](Index k) { sums[k] = Pack<E>{}; });
        for (Index j = 0; j < matrix.columns; ++j) {
          unrolled<M * N>([&](Index k) {
            const char *pack = source + j * bytes + offset + k % N * sizeof(Pack<E>);
            add_product(sums[k], matrix.get(0, i + k / N, j), read_pack<E>(pack));
          });
        }
        unrolled<M * N>([&](Index k) {
          write_pack<E>(target + (i + k / N) * bytes + offset + k % N * sizeof(Pack<E>), sums[k]);
        });
      });
    });
    std::swap(tail_, longer_);
  }

  [[nodiscard]] double distance(const View<E> &targets, Index item) const {
    constexpr Index run = 32;
    const Index whole = targets.column_stride == sizeof(E) ? targets.columns / lanes<E> : 0;
    double total = 0;
    for (Index first = 0; first < whole; first += run) {
      RealPack<E> squares{};
      for (Index j = first * lanes<E>; j < std::min(first + run, whole) * lanes<E>; j += lanes<E>) {
        squares += abs2(read_pack<E>(reinterpret_cast<const char *>(&difference_[j])) -
                        read_pack<E>(targets.at(0, item, j)));
      }
      total += lane_sum(squares);
    }
    for (Index j = whole * lanes<E>; j < targets.columns; ++j) {
      total += abs2(difference_[j] - targets.get(0, item, j));
    }
    return total;
  }
};

} // namespace native

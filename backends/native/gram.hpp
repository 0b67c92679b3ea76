// The Gram matrix A Aᴴ of a long matrix, and the squared norms of its rows.
//
// Cost, for n rows and m columns: n²m flops, or 2nm for the norms, and one read.
// Rounding: that of sums of `gram_terms` terms, relative to the norms of the two rows.
#pragma once

#include <numeric>

#include "sums.hpp"
#include "threads.hpp"

namespace native {

template <class E> constexpr Index gram_panel = 2 * longest_run * lanes<E>;

template <class E> Parts gram_parts(Index rows, Index columns) {
  return {columns, std::max(rows, task_entries / rows), lanes<E>, rows > 64 ? 8 : 64};
}

/// Count the additions on the way of any term: in a lane, across a panel, and, unless those are
/// in a higher precision, over the panels of a part and over the parts.
template <class E> Index gram_terms(Index rows, Index columns) {
  const Parts parts = gram_parts<E>(rows, columns);
  const Index later = ceil_divide(columns, parts.count() * gram_panel<E>) + parts.count();
  return longest_run + std::bit_width(std::size_t{2 * lanes<E>}) +
         (std::is_same_v<E, Double<E>> ? later : 1);
}

/// The products are formed in the precision of E, which may be above that of S.
template <class E, class S> void gram(const View<S> &a, const View<E> &out, Team &team) {
  using Panel = Matrix<Single<E>>;
  const Index n = a.rows, width = n > 128 ? gram_panel<E> / 2 : gram_panel<E>;
  const Parts parts = gram_parts<E>(n, a.columns);
  std::vector<std::vector<Double<E>>> sums(parts.count());
  team.run<Panel>(parts.count(), [&](Panel &panel, Index k) {
    const View<S> part = a.column_range(parts.begin(k), parts.size(k));
    sums[k].resize(n * n);
    for (Index first = 0; first < part.columns; first += width) {
      team.checkpoint();
      panel.load(part.column_range(first, width));
      upper_gram(panel, [n, sum = sums[k].data()](Index i, Index j, E entry) {
        sum[i * n + j] = sum[i * n + j] + convert<Double<E>>(entry);
      });
    }
  });
  for (Index i = 0; i < n; ++i) {
    for (Index j = i; j < n; ++j) {
      Double<E> sum{};
      for (const auto &part : sums) {
        sum = sum + part[i * n + j];
      }
      const E entry = i == j ? from_real<E>(static_cast<Real<E>>(real(sum))) : convert<E>(sum);
      out.set(0, j, i, conj(entry));
      out.set(0, i, j, entry);
    }
  }
}

/// Return the squared norm of the first row of a matrix.
template <class E> [[gnu::flatten]] double energy(const View<E> &row) {
  constexpr Index group = 4, step = group * lanes<E>;
  const Index groups = row.column_stride == sizeof(E) ? row.columns / step : 0;
  double total = pairwise(0, groups, [&](Index from, Index to) {
    std::array<RealPack<E>, group> sums{};
    for (Index g = from; g < to; ++g) {
      unrolled<group>([&](Index k) {
        sums[k] += abs2(read_pack<E>(row.data + (g * step + k * lanes<E>) * sizeof(E)));
      });
    }
    return std::array{double{lane_sum(sums[0] + sums[1] + sums[2] + sums[3])}};
  })[0];
  total += pairwise(groups * step, row.columns, [&](Index from, Index to) {
    double sum = 0;
    for (Index j = from; j < to; ++j) {
      sum += abs2(convert<Double<E>>(row.get(0, 0, j)));
    }
    return std::array{sum};
  })[0];
  return total;
}

template <class E> void row_energies(const View<E> &a, const View<Real<E>> &out, Team &team) {
  const Parts rows(a.rows, task_entries / a.columns, 1, 1024);
  const Parts columns(a.columns, 4 * task_entries, 1024, 1024);
  std::vector<double> sums(a.rows * columns.count());
  team.run(rows.count() * columns.count(), [&](Index task) {
    const Index r = task / columns.count(), c = task % columns.count();
    View<E> row = a.column_range(columns.begin(c), columns.size(c));
    for (Index i = rows.begin(r); i < rows.begin(r + 1); ++i) {
      row.data = a.at(0, i, columns.begin(c));
      sums[i * columns.count() + c] = energy(row);
    }
  });
  for (Index i = 0; i < a.rows; ++i) {
    const double *part = &sums[i * columns.count()];
    const auto run = [&](Index from, Index to) {
      return std::array{std::accumulate(part + from, part + to, 0.0)};
    };
    out.set(0, 0, i, static_cast<Real<E>>(pairwise(0, columns.count(), run)[0]));
  }
}

} // namespace native

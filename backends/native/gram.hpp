// The Gram matrix A Aᴴ of a long matrix.
//
// Cost, for n rows and m columns: n²m flops and one read.
// Rounding: that of sums of `gram_terms` terms, relative to the norms of the two rows.
#pragma once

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

} // namespace native

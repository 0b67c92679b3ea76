// A copy of each matrix of a stack, transposed. Cost: one read and one write.
#pragma once

#include "matrix.hpp"
#include "threads.hpp"

namespace native {

/// Copy entry by entry, where a square of packs would be mostly empty.
template <class E> void copy_thin(View<E> from, View<E> to) {
  if (from.rows > from.columns) {
    from = from.transposed();
    to = to.transposed();
  }
  for (Index i = 0; i < from.rows; ++i) {
#pragma GCC unroll 4
    for (Index j = 0; j < from.columns; ++j) {
      to.set(0, i, j, from.get(0, i, j));
    }
  }
}

template <class E> void transposed(const View<E> &a, const View<E> &out, Team &team) {
  // A block stays in the first cache, and is as long as a thin matrix leaves room for.
  constexpr Index side = 64, entries = side * side;
  const Index height = std::max(side, entries / a.columns / side * side);
  const Index width = std::max(side, entries / a.rows / side * side);
  const Index down = ceil_divide(a.rows, height), across = ceil_divide(a.columns, width);
  const Index blocks = a.items * across * down;
  const Parts parts(blocks, task_entries / std::min(entries, a.rows * a.columns), 1, 1024);
  team.run<Matrix<Single<E>>>(parts.count(), [&](auto &block, Index k) {
    for (Index b = parts.begin(k); b < parts.begin(k + 1); ++b) {
      const Index item = b / (across * down), i = b % down * height, j = b / down % across * width;
      const auto source = a.item_range(item, 1).column_range(j, width).transposed();
      const auto target = out.item_range(item, 1).row_range(j, width);
      if (std::min(a.rows, a.columns) < lanes<E> / 2) {
        copy_thin(source.column_range(i, height), target.column_range(i, height));
      } else {
        block.load(source.column_range(i, height));
        block.store(target.column_range(i, height));
      }
    }
  });
}

} // namespace native

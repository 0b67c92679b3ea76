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
      unrolled<group>(
          [&](Index k) { sums[k] += abs2(read_pack<E>(entries + k * sizeof(Pack<E>))); });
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

/// Add row i of a matrix, times weights[i], to row i % out.rows. Return the matrix's squared norm.
/// Cost: one read.
template <class E>
double dealt_sums(const View<E> &a, const View<Real<E>> &weights, const View<E> &out, Team &team) {
  constexpr Index width = 4096 / sizeof(E);
  const Index groups = out.rows, spans = ceil_divide(a.columns, width);
  const Index entries = a.rows * std::min(a.columns, width) / groups;
  const Parts parts(spans * groups, task_entries / entries, 1, 1024);
  std::vector<double> energies(parts.count());
  team.run<Matrix<Single<E>>>(parts.count(), [&](auto &sums, Index k) {
    for (Index task = parts.begin(k); task < parts.begin(k + 1); ++task) {
      const Index group = task / spans, first = task % spans * width;
      const View<E> span = a.column_range(first, width);
      const Index whole = span.column_stride == sizeof(E) ? span.columns / lanes<E> : 0;
      sums.zero(1, span.columns);
      Pack<E> *sum = sums[0];
      double energy = 0;
      in_chunks<4>(0, ceil_divide(a.rows - group, groups), [&]<Index N>(Index turn) {
        std::array<const char *, N> rows;
        std::array<Real<E>, N> w;
        std::array<RealPack<E>, N> squares{};
        unrolled<N>([&](Index n) {
          const Index i = group + (turn + n) * groups;
          rows[n] = span.at(0, i, 0);
          w[n] = weights.get(0, 0, i);
          for (Index j = whole * lanes<E>; j < span.columns; ++j) {
            sums.set(0, j, sums.get(0, j) + w[n] * span.get(0, i, j));
            energy += abs2(span.get(0, i, j));
          }
        });
        for (Index p = 0; p < whole; ++p) {
          Pack<E> total = sum[p];
          unrolled<N>([&](Index n) {
            const Pack<E> x = read_pack<E>(rows[n] + p * sizeof(x));
            add_product(total, w[n], x);
            squares[n] += abs2(x);
          });
          sum[p] = total;
        }
        energy += lane_sum(std::accumulate(squares.begin(), squares.end(), RealPack<E>{}));
      });
      sums.store(out.row_range(group, 1).column_range(first, width));
      energies[k] += energy;
    }
  });
  return std::accumulate(energies.begin(), energies.end(), 0.0);
}

/// Measures, item by item, how far the trace of a product of matrices is from a vector.
///
/// Factor k of an item has shape (r[k] · n[k], r[k + 1]), and is n[k] matrices of r[k] × r[k + 1],
/// with r[d] = r[0]. Entry (i[0], ..., i[d − 1]) of the vector is held against the trace of the
/// product of matrices i[k]. The product is opened at its thinnest bond, and costs about twice that
/// rank times the next in flops for each entry. Zero padding is skipped.
template <class E> class ProductResiduals {
public:
  static void run(std::vector<View<E>> factors, const View<E> &targets, const View<Real<E>> &out,
                  Team &team) {
    const auto last =
        std::ranges::min_element(factors.rbegin(), factors.rend(), {}, &View<E>::columns);
    // The axes before that bond move to the end, where they are the columns of the product.
    Index columns = 1, rank = factors.back().columns;
    std::for_each(factors.begin(), last.base(), [&](const View<E> &factor) {
      columns *= factor.rows / std::exchange(rank, factor.columns);
    });
    std::rotate(factors.begin(), last.base(), factors.end());
    const Parts parts(targets.rows, task_entries / targets.columns, 1, 1024);
    team.run<ProductResiduals>(parts.count(), [&](ProductResiduals &work, Index k) {
      for (Index item = parts.begin(k); item < parts.begin(k + 1); ++item) {
        team.checkpoint();
        work.form(factors, item, targets.columns);
        work.restore_order(targets.columns / columns, columns);
        out.set(0, 0, item, static_cast<Real<E>>(work.distance(targets, item)));
      }
    });
  }

private:
  /// A tail is a product of the last factors, with a row for each index of the bond where they
  /// begin.
  std::vector<E> tail_, longer_, dense_;
  Matrix<Single<E>> turned_;

  static char *bytes_of(std::vector<E> &entries) {
    return reinterpret_cast<char *>(entries.data());
  }

  static void make_room(std::vector<E> &entries, Index count) {
    entries.resize(std::max<std::size_t>(entries.size(), count + lanes<E>));
  }

  void form(const std::vector<View<E>> &factors, Index item, Index size) {
    const Index ends = factors.back().columns;
    for (Index end = 0; end < ends; ++end) {
      make_room(tail_, ends);
      std::fill_n(tail_.begin(), ends, E{});
      tail_[end] = from_real<E>(1);
      Index length = 1, live = end + 1;
      for (Index k = std::ssize(factors) - 1; k >= 0; --k) {
        const Index rank = k > 0 ? factors[k - 1].columns : ends, n = factors[k].rows / rank;
        const View<E> rows = factors[k].item_range(item, 1).column_range(0, live);
        live = k > 0 ? ceil_divide(without_padding(rows), n) : 1;
        multiply(rows.row_range(k > 0 ? 0 : end * n, live * n), length);
        length *= n;
      }
      if (end == 0) {
        std::swap(dense_, tail_);
        continue;
      }
      char *sums = bytes_of(dense_);
      const char *terms = bytes_of(tail_);
      for (Index at = 0; at < size * Index{sizeof(E)}; at += sizeof(Pack<E>)) {
        write_pack<E>(sums + at, read_pack<E>(sums + at) + read_pack<E>(terms + at));
      }
    }
  }

  void restore_order(Index rows, Index columns) {
    constexpr Index size = sizeof(E);
    if (rows > 1 && columns > 1) {
      turned_.load(View<E>{bytes_of(dense_), 1, columns, rows, 0, size, columns * size});
      turned_.store({bytes_of(dense_), 1, columns, rows, 0, rows * size, size});
    }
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
    make_room(longer_, matrix.rows * length);
    const char *source = bytes_of(tail_);
    char *target = bytes_of(longer_);
    const Index bytes = length * sizeof(E), packs = ceil_divide(length, lanes<E>);
    // A row's last pack runs over into the next row, which must be written later. So it goes first.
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

  [[gnu::flatten]] double distance(const View<E> &targets, Index item) {
    constexpr Index run = 32;
    const Index whole = targets.column_stride == sizeof(E) ? targets.columns / lanes<E> : 0;
    double total = 0;
    for (Index first = 0; first < whole; first += run) {
      RealPack<E> squares{};
      for (Index j = first * lanes<E>; j < std::min(first + run, whole) * lanes<E>; j += lanes<E>) {
        squares += abs2(read_pack<E>(bytes_of(dense_) + j * sizeof(E)) -
                        read_pack<E>(targets.at(0, item, j)));
      }
      total += lane_sum(squares);
    }
    for (Index j = whole * lanes<E>; j < targets.columns; ++j) {
      total += abs2(dense_[j] - targets.get(0, item, j));
    }
    return total;
  }
};

} // namespace native

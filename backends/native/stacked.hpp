// Stacks of small matrices, with one matrix in each lane of the registers.
//
// Cost: that of eigh.hpp or svd.hpp for one matrix, shared by as many as there are lanes.
// Rounding: as there. A Gram matrix only proposes vectors, and what they drop is then measured.
#pragma once

#include <numeric>

#include "eigh.hpp"
#include "svd.hpp"
#include "threads.hpp"

namespace native {

/// Write the eigenvalues, rising, and the vectors of each Hermitian matrix, or fail.
template <class E>
bool stacked_eigh(const View<E> &stack, const View<Real<E>> &values, const View<E> &vectors,
                  Index most_sweeps, Team &team) {
  struct Work {
    Eigh<Stacked<E>> eigh;
    Matrix<Stacked<E>> z;
    std::vector<double> values;
  };
  const Index n = stack.rows;
  View<E> rising = vectors;
  rising.data = vectors.at(0, 0, n - 1);
  rising.column_stride = -vectors.column_stride;
  std::atomic<bool> is_solved = true;
  team.run<Work>(ceil_divide(stack.items, lanes<E>), [&](Work &work, Index group) {
    const Index first = group * lanes<E>;
    work.eigh.matrix().load(stack.item_range(first, lanes<E>));
    if (!is_solved || !work.eigh.compute(most_sweeps)) {
      is_solved = false;
      return;
    }
    work.z.zero(n, n);
    work.eigh.vectors(work.z, 0, RealPack<E>{} + static_cast<Real<E>>(n));
    work.z.store(rising.item_range(first, lanes<E>));
    work.values.resize(n);
    for (Index l = 0; l < std::min(lanes<E>, stack.items - first); ++l) {
      work.eigh.iteration.sorted_values(l, work.eigh.factor, work.values.data());
      for (Index j = 0; j < n; ++j) {
        values.set(0, first + l, j, static_cast<Real<E>>(work.values[n - 1 - j]));
      }
    }
  });
  return is_solved;
}

/// How far to cut one matrix of a stack, and what came of it.
struct Cut {
  /// The rank is the least that drops no more than `allowed`, raised to a multiple, within the cap.
  double allowed;
  Index multiple, cap;
  /// The rows from here on are zero.
  Index rows;

  /// The rank is 0 until the cut has been made.
  Index rank = 0;
  double dropped = 0;

  /// Choose the rank, given falling squared singular values.
  void choose(const std::vector<double> &energies) {
    const Index size = std::ssize(energies);
    rank = size;
    for (double tail = 0; rank > 1 && (tail += energies[rank - 1]) <= allowed;) {
      --rank;
    }
    rank = std::min({ceil_divide(rank, multiple) * multiple, cap, size});
    dropped = std::accumulate(energies.rbegin(), energies.rend() - rank, 0.0);
  }
};

/// The leading left singular vectors of each matrix of a stack, up to a rank of its own.
template <class E> class StackedCut {
public:
  StackedCut(const View<E> &stack, std::vector<Cut> &cuts, Index most_sweeps)
      : stack_(stack), cuts_(cuts), most_sweeps_(most_sweeps) {}

  /// Fill in the cuts, or fail. The SVD takes the matrices that their Gram matrices did not
  /// resolve.
  bool compute(bool tries_gram, Team &team) {
    std::atomic<bool> is_solved = true;
    if (tries_gram) {
      by_gram_ = unsolved_groups();
      team.run<GramWork>(std::ssize(by_gram_),
                         [&](GramWork &work, Index k) { solve(work, by_gram_[k]); });
    }
    by_svd_ = unsolved_groups();
    team.run<SvdWork>(std::ssize(by_svd_), [&](SvdWork &work, Index k) {
      if (is_solved && !solve(work, by_svd_[k])) {
        is_solved = false;
      }
    });
    return is_solved;
  }

  /// Write the vectors into an array of zeros.
  void write_bases(const View<E> &out, Team &team) const {
    for (const auto *groups : {&by_gram_, &by_svd_}) {
      team.run(std::ssize(*groups), [&](Index k) {
        const auto &[items, bases] = (*groups)[k];
        bases.store(corner(out, items, bases.rows()).column_range(0, bases.columns()),
                    items.data());
      });
    }
  }

private:
  using Layout = Stacked<E>;
  using Ranks = RealPack<E>;

  /// The items that share the registers, and their vectors.
  struct Group {
    std::vector<Index> items;
    Matrix<Layout> bases;
  };
  struct SvdWork {
    Svd<Layout> svd;
    std::vector<double> energies;
  };
  struct GramWork {
    Matrix<Layout> wide, right;
    Eigh<Layout> eigh;
    Reflections<Layout> images;
    std::vector<double> energies;
  };

  View<E> stack_;
  std::vector<Cut> &cuts_;
  Index most_sweeps_;
  std::vector<Group> by_gram_, by_svd_;

  /// A Gram matrix serves if the bound on its noise is below this share of the squared error. The
  /// noise is a tenth of its bound, and turns the vectors, which costs about its square.
  static constexpr double noise_share = std::is_same_v<E, Double<E>> ? 2e-6 : 4e-2;

  static double gram_units(Index rows) { return 8 + 2 * std::sqrt(rows); }

  static View<E> corner(View<E> stack, const std::vector<Index> &items, Index rows) {
    stack.items = std::ssize(items);
    stack.rows = rows;
    return stack;
  }

  [[nodiscard]] View<E> matrices(const Group &group) const {
    return corner(stack_, group.items, cuts_[group.items[0]].rows);
  }

  [[nodiscard]] Ranks ranks(const Group &group) const {
    Ranks ranks{};
    for (Index l = 0; const Index item : group.items) {
      ranks[l++] = static_cast<Real<E>>(cuts_[item].rank);
    }
    return ranks;
  }

  /// Matrices that share the registers take the time of the largest, so alike ones go together.
  [[nodiscard]] std::vector<Group> unsolved_groups() const {
    std::vector<Index> items(stack_.items);
    std::iota(items.begin(), items.end(), 0);
    std::erase_if(items, [&](Index item) { return cuts_[item].rank > 0; });
    std::ranges::sort(items, {}, [&](Index item) { return std::pair(-cuts_[item].rows, item); });
    std::vector<Group> groups(ceil_divide(std::ssize(items), lanes<E>));
    for (Index k = 0; const Index item : items) {
      groups[k++ / lanes<E>].items.push_back(item);
    }
    return groups;
  }

  bool solve(SvdWork &work, Group &group) {
    auto &[svd, energies] = work;
    svd.load(matrices(group), group.items.data());
    if (!svd.compute(most_sweeps_)) {
      return false;
    }
    energies.resize(svd.iteration.d.size());
    for (Index l = 0; const Index item : group.items) {
      svd.iteration.sorted_values(l++, svd.factor, energies.data());
      std::ranges::transform(energies, energies.begin(), [](double x) { return x * x; });
      cuts_[item].choose(energies);
    }
    group.bases.zero(svd.rows(), static_cast<Index>(lane_max(ranks(group))));
    svd.vectors(group.bases, 0, ranks(group));
    return true;
  }

  /// Cut the matrices whose Gram matrices resolve their errors. The others keep the rank 0.
  void solve(GramWork &work, Group &group) {
    const View<E> given = matrices(group);
    const bool is_tall = given.rows > given.columns;
    work.wide.load(is_tall ? given.transposed() : given, group.items.data());
    const Index n = work.wide.rows();
    auto &gram = work.eigh.matrix();
    gram.zero(n, n);
    upper_gram(work.wide, [&](Index i, Index j, Pack<E> entry) { gram[i][j] = entry; });
    RealPack<E> noise{};
    for (Index i = 0; i < n; ++i) {
      noise += real(gram[i][i]) * static_cast<Real<E>>(gram_units(n) * epsilon<E>);
    }
    if (!work.eigh.compute(most_sweeps_)) {
      return;
    }
    work.energies.resize(n);
    for (Index l = 0; l < given.items; ++l) {
      Cut &cut = cuts_[group.items[l]];
      work.eigh.iteration.sorted_values(l, work.eigh.factor, work.energies.data());
      cut.choose(work.energies);
      const bool keeps_all = cut.rank == n && cut.allowed < 0;
      const bool is_resolved = noise[l] <= noise_share * std::max(cut.allowed, cut.dropped);
      // A Gram matrix that has underflowed shows no noise, and nothing else either.
      cut.rank = least_square<E> < noise[l] && (is_resolved || keeps_all) ? cut.rank : 0;
    }
    const auto widest = static_cast<Index>(lane_max(ranks(group)));
    if (widest == 0) {
      return;
    }
    auto &vectors = is_tall ? work.right : group.bases;
    vectors.zero(n, widest);
    work.eigh.vectors(vectors, 0, ranks(group));
    if (is_tall) {
      orthonormal_images(work, group);
    }
    const auto residuals = residual(work, group.bases, is_tall);
    for (Index l = 0; l < given.items; ++l) {
      Cut &cut = cuts_[group.items[l]];
      const bool has_missed = cut.dropped <= cut.allowed && cut.allowed < residuals[l];
      cut.rank = has_missed ? 0 : cut.rank;
      cut.dropped = residuals[l];
    }
    const Ranks kept = ranks(group) > 0 ? Ranks{} + 1 : Ranks{};
    for (Index i = 0; i < group.bases.rows(); ++i) {
      group.bases.scale_row(i, kept);
    }
  }

  /// Measure ‖A − U Uᴴ A‖², a few columns at a time.
  [[gnu::flatten]] static RealPack<E> residual(GramWork &work, const Matrix<Layout> &u,
                                               bool is_tall) {
    constexpr Index side = tile<E>;
    const Index down = is_tall ? 1 : work.wide.stride(), across = is_tall ? work.wide.stride() : 1;
    auto &coordinates = work.right;
    coordinates.resize(u.columns(), side);
    RealPack<E> total{};
    in_chunks<side>(0, is_tall ? work.wide.rows() : work.wide.columns(), [&]<Index N>(Index j) {
      const Pack<E> *a = work.wide[0] + j * across;
      in_chunks<side>(0, u.columns(), [&]<Index M>(Index k) {
        std::array<Pack<E>, M * N> sums;
        unrolled<M * N>([&](Index q) { sums[q] = Pack<E>{}; });
        for (Index i = 0; i < u.rows(); ++i) {
          unrolled<M * N>([&](Index q) {
            add_product(sums[q], conj(u[i][k + q / N]), a[i * down + q % N * across]);
          });
        }
        unrolled<M * N>([&](Index q) { coordinates[k + q / N][q % N] = -sums[q]; });
      });
      std::array<RealPack<E>, N> squares{};
      in_chunks<side>(0, u.rows(), [&]<Index M>(Index i) {
        std::array<Pack<E>, M * N> rest;
        unrolled<M * N>([&](Index q) { rest[q] = a[(i + q / N) * down + q % N * across]; });
        for (Index k = 0; k < u.columns(); ++k) {
          unrolled<M * N>(
              [&](Index q) { add_product(rest[q], u[i + q / N][k], coordinates[k][q % N]); });
        }
        unrolled<M * N>([&](Index q) { squares[q % N] += abs2(rest[q]); });
      });
      unrolled<N>([&](Index n) { total += squares[n]; });
    });
    return total;
  }

  /// Turn the right vectors of tall matrices into left ones.
  [[gnu::flatten]] void orthonormal_images(GramWork &work, Group &group) {
    auto &images = work.images.vectors;
    auto &t = work.images.t;
    const Index count = work.right.columns(), length = work.wide.columns();
    images.resize(count, length);
    for (Index k = 0; k < count; ++k) {
      in_chunks<8>(0, length, [&]<Index N>(Index j) {
        std::array<Pack<E>, N> sums{};
        for (Index i = 0; i < work.wide.rows(); ++i) {
          unrolled<N>(
              [&](Index n) { add_product(sums[n], conj(work.right[i][k]), work.wide[i][j + n]); });
        }
        unrolled<N>([&](Index n) { images[k][j + n] = sums[n]; });
      });
    }
    RealPack<E> factor{};
    normalize(images, factor);
    t.clear();
    group.bases.zero(length, count);
    for (Index k = 0; k < count; ++k) {
      t.push_back(reflect(images, k, k).t);
      reflect_rows(images, k, k, t[k], images, k + 1);
      const auto is_kept = static_cast<Real<E>>(k) < ranks(group);
      group.bases[k][k] = from_real<Pack<E>>(is_kept ? Ranks{} + 1 : Ranks{});
    }
    work.images.undo(group.bases, 0);
  }
};

} // namespace native

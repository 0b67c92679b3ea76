// Stacks of small matrices, with one matrix in each lane of the registers.
//
// Cost: that of eigh.hpp or svd.hpp for one matrix, shared by as many as there are lanes.
// Rounding: as there. A Gram matrix serves only where `gram_units` epsilons of the squared norm are
// a negligible share of the error, and they are counted against what is allowed.
#pragma once

#include <numeric>
#include <span>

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

  Index rank = 0;
  double dropped = 0;

  /// Choose the rank, given falling squared singular values, whose sums may be off by `noise`.
  void choose(const std::vector<double> &energies, double noise) {
    const Index size = std::ssize(energies);
    rank = size;
    for (double tail = noise; rank > 1 && (tail += energies[rank - 1]) <= allowed;) {
      --rank;
    }
    rank = std::min({ceil_divide(rank, multiple) * multiple, cap, size});
    dropped = std::accumulate(energies.rbegin(), energies.rend() - rank, 0.0);
  }
};

/// The leading left singular vectors of each matrix of a stack, up to a rank of its own.
template <class E> class StackedCut {
public:
  StackedCut(const View<E> &stack, std::vector<Cut> &cuts, bool tries_gram, Index most_sweeps)
      : stack_(stack), cuts_(cuts), tries_gram_(tries_gram), most_sweeps_(most_sweeps),
        order_(stack.items), bases_(ceil_divide(stack.items, lanes<E>)) {
    // Matrices that share the registers take the time of the largest, so alike ones go together.
    std::iota(order_.begin(), order_.end(), 0);
    std::ranges::stable_sort(order_, std::greater{}, [&](Index item) { return cuts[item].rows; });
  }

  /// Fill in the cuts, or fail.
  bool compute(Team &team) {
    std::atomic<bool> is_solved = true;
    team.run<Work>(std::ssize(bases_), [&](Work &work, Index group) {
      if (is_solved && !solve(work, group)) {
        is_solved = false;
      }
    });
    return is_solved;
  }

  /// Write the vectors into an array of zeros.
  void write_bases(const View<E> &out, Team &team) const {
    team.run(std::ssize(bases_), [&](Index group) {
      const auto &z = bases_[group];
      View<E> corner = out.column_range(0, z.columns());
      corner.items = std::ssize(members(group));
      corner.rows = z.rows();
      z.store(corner, members(group).data());
    });
  }

private:
  using Layout = Stacked<E>;

  struct Work {
    Svd<Layout> svd;
    Eigh<Layout> eigh;
    std::vector<double> energies;
  };

  /// A Gram matrix is used if its noise is below this share of each error. In double precision
  /// that costs nothing, and in single it is where the noise stops swaying the ranks.
  static constexpr double noise_share = std::is_same_v<E, Double<E>> ? 1e-7 : 2e-3;

  View<E> stack_;
  std::vector<Cut> &cuts_;
  bool tries_gram_;
  Index most_sweeps_;
  std::vector<Index> order_;
  std::vector<Matrix<Layout>> bases_;

  static double gram_units(Index rows) { return 8 + 2 * std::sqrt(rows); }

  [[nodiscard]] std::span<const Index> members(Index group) const {
    const Index first = group * lanes<E>;
    return std::span(order_).subspan(first, std::min(lanes<E>, stack_.items - first));
  }

  bool solve(Work &work, Index group) {
    View<E> matrices = stack_;
    matrices.rows = cuts_[members(group)[0]].rows;
    matrices.items = std::ssize(members(group));
    work.svd.load(matrices, members(group).data());
    if (tries_gram_ && matrices.rows <= matrices.columns && by_gram_matrix(work, group)) {
      form_bases(work.eigh, group);
      return true;
    }
    if (!work.svd.compute(most_sweeps_)) {
      return false;
    }
    work.energies.resize(work.svd.wide().rows());
    for (Index l = 0; const Index item : members(group)) {
      work.svd.iteration.sorted_values(l++, work.svd.factor, work.energies.data());
      std::ranges::transform(work.energies, work.energies.begin(), [](double x) { return x * x; });
      cuts_[item].choose(work.energies, 0);
    }
    form_bases(work.svd, group);
    return true;
  }

  /// Cut by the Gram matrices, or tell that they do not resolve the error of some matrix.
  bool by_gram_matrix(Work &work, Index group) {
    const Index n = work.svd.wide().rows();
    auto &gram = work.eigh.matrix();
    gram.zero(n, n);
    upper_gram(work.svd.wide(), [&](Index i, Index j, Pack<E> entry) { gram[i][j] = entry; });
    RealPack<E> noise{};
    for (Index i = 0; i < n; ++i) {
      noise += real(gram[i][i]) * static_cast<Real<E>>(gram_units(n) * epsilon<E>);
    }
    for (Index l = 0; const Index item : members(group)) {
      const double allowed = cuts_[item].allowed;
      if (allowed >= 0 && noise_share * allowed < noise[l]) {
        return false;
      }
      ++l;
    }
    if (!work.eigh.compute(most_sweeps_)) {
      return false;
    }
    work.energies.resize(n);
    for (Index l = 0; const Index item : members(group)) {
      Cut &cut = cuts_[item];
      work.eigh.iteration.sorted_values(l, work.eigh.factor, work.energies.data());
      cut.choose(work.energies, noise[l]);
      if (cut.rank < n && noise_share * std::max(cut.allowed, cut.dropped) < noise[l]) {
        return false;
      }
      cut.dropped = std::max(cut.dropped, 0.0);
      ++l;
    }
    return true;
  }

  void form_bases(const auto &factorization, Index group) {
    RealPack<E> ranks{};
    for (Index l = 0; const Index item : members(group)) {
      ranks[l++] = static_cast<Real<E>>(cuts_[item].rank);
    }
    bases_[group].zero(factorization.rows(), static_cast<Index>(lane_max(ranks)));
    factorization.vectors(bases_[group], 0, ranks);
  }
};

} // namespace native

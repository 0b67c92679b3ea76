// The implicit QR iteration on a real tridiagonal or bidiagonal matrix (Golub and Van Loan,
// Matrix Computations, sections 8.3 and 8.6).
//
// Its rotations are recorded and not applied, so that only the vectors in use are ever formed.
// Stacked matrices all take the same steps: where one has nothing to do, its rotation is the
// identity. An entry is neglected at epsilon times its neighbours, or a sixteenth of epsilon times
// the norm, so values and vectors are those of a matrix within a few epsilons of the norm.
#pragma once

#include "matrix.hpp"

namespace native {

enum class Band : bool { tridiagonal, bidiagonal };

template <class Layout> class ImplicitQr {
public:
  using E = typename Layout::Entry;
  using R = Real<typename Layout::Scalar>;

  /// The diagonal, which becomes the values, and the entries above it, followed by a zero.
  std::vector<R> d, e;
  /// The place of each value, in falling order.
  std::vector<R> places;

  void start(Index size) {
    d.assign(size, R{});
    e.assign(size, R{});
  }

  /// Diagonalise, or fail after so many sweeps for each value.
  template <Band band> bool converge(Index most_sweeps) {
    const Index size = std::ssize(d);
    rotations_.clear();
    rotations_.reserve(size * size);
    sweeps_.clear();
    floor_ = R{};
    for (Index i = 0; i < size; ++i) {
      floor_ = larger(floor_, larger(magnitude(d[i]), magnitude(e[i])));
    }
    floor_ *= epsilon<E> / 16;
    for (Index last = size - 1; last > 0; --last) {
      while (any(is_coupled(last - 1))) {
        if (std::ssize(sweeps_) >= most_sweeps * size) {
          return false;
        }
        const R start = block_start<band>(last);
        const auto first = static_cast<Index>(-lane_max(-start));
        sweeps_.emplace_back(first, last);
        rotations_.resize(rotations_.size() + last - first);
        Rotation *record = &rotations_.back() - (last - first - 1);
        band == Band::tridiagonal ? tridiagonal_sweep(start, first, last, record)
                                  : bidiagonal_sweep(start, first, last, record);
      }
    }
    if constexpr (band == Band::bidiagonal) {
      std::ranges::transform(d, d.begin(), [](R x) { return magnitude(x); });
    }
    find_places();
    return true;
  }

  /// Write the values of matrix l in falling order, divided by the factor that normalized it.
  void sorted_values(Index l, R factor, double *values) const {
    for (Index i = 0; i < std::ssize(d); ++i) {
      values[static_cast<Index>(lane(places[i], l))] = lane(d[i], l) / double{lane(factor, l)};
    }
  }

  /// Put vectors `first` and up into the columns of z, which is zero. Those from `rank` on stay so.
  [[gnu::flatten]] void vectors(Matrix<Layout> &z, Index first, R rank) const {
    for (Index i = 0; i < std::ssize(d); ++i) {
      for (Index j = 0; j < z.columns(); ++j) {
        const auto is_one = places[i] == static_cast<Real<E>>(first + j) && places[i] < rank;
        z.set(i, j, from_real<typename Layout::Scalar>(is_one ? R{} + 1 : R{}));
      }
    }
    const Index stride = z.stride();
    in_chunks<4>(0, z.packs(), [&]<Index N>(Index p) {
      const Rotation *rotation = rotations_.data() + rotations_.size();
      for (Index k = std::ssize(sweeps_) - 1; k >= 0; --k) {
        Pack<E> *row = z[sweeps_[k].second] + p;
        std::array<Pack<E>, N> below;
        unrolled<N>([&](Index n) { below[n] = row[n]; });
        for (const Pack<E> *top = z[sweeps_[k].first] + p; row != top; row -= stride) {
          const Rotation turn = *--rotation;
          unrolled<N>([&](Index n) {
            const Pack<E> above = row[n - stride];
            row[n] = turn.s * above + turn.c * below[n];
            below[n] = turn.c * above - turn.s * below[n];
          });
        }
        unrolled<N>([&](Index n) { row[n] = below[n]; });
      }
    });
  }

private:
  struct Rotation {
    R c, s;
  };

  std::vector<Rotation> rotations_;
  /// The first and last row of each sweep.
  std::vector<std::pair<Index, Index>> sweeps_;
  R floor_{};

  [[nodiscard]] auto is_coupled(Index i) const {
    return magnitude(e[i]) > epsilon<E> / 2 * (magnitude(d[i]) + magnitude(d[i + 1])) + floor_;
  }

  /// Find the row at which each matrix's last unreduced block begins.
  template <Band band> R block_start(Index last) {
    R start = R{} + static_cast<Real<E>>(last);
    for (Index i = last - 1; i >= 0; --i) {
      const auto grows = start == static_cast<Real<E>>(i + 1) && is_coupled(i);
      start = grows ? start - 1 : start;
      if constexpr (band == Band::bidiagonal) {
        // No sweep would get past a zero on the diagonal.
        d[i] = grows && magnitude(d[i]) < floor_ ? floor_ : d[i];
      }
      if (Layout::matrices == 1 && !any(grows)) {
        break;
      }
    }
    return start;
  }

  /// Return the rotation that takes (x, y) to (length, 0), and put the length in x.
  static Rotation annihilate(R &x, R y) {
    const R square = x * x + y * y;
    const auto turns = y != 0 && square > least_square<E>;
    if constexpr (Layout::matrices == 1) {
      const R length = root(square);
      return turns ? Rotation{std::exchange(x, length) / length, y / length} : Rotation{1, 0};
    } else {
      const R scale = inverse_root(square);
      const Rotation rotation{turns ? x * scale : R{} + 1, turns ? y * scale : R{}};
      x = turns ? square * scale : x;
      return rotation;
    }
  }

  /// Rounding lengthens rotations more often than it shortens them, above all among equal values.
  /// A vector meets thousands, so those that are recorded are first brought back to length 1.
  static Rotation unbiased(Rotation turn) {
    const R c = magnitude(turn.c), s = magnitude(turn.s), high = larger(c, s), low = c > s ? s : c;
    const R excess = ((high - 1) * (high + 1) + low * low) / 2;
    return {turn.c - turn.c * excess, turn.s - turn.s * excess};
  }

  void tridiagonal_sweep(R start, Index first, Index last, Rotation *record) {
    const R gap = (d[last - 1] - d[last]) / 2, square = e[last - 1] * e[last - 1];
    // Wilkinson's shift. It is NaN only for a matrix that is done, and that never reads it.
    const R shift = d[last] - square / (gap + with_sign_of(root(gap * gap + square), gap));
    R x{}, bulge{};
    for (Index i = first; i < last; ++i) {
      const auto begins = start == static_cast<Real<E>>(i);
      x = begins ? d[i] - shift : x;
      const auto [c, s] = annihilate(x, begins ? e[i] : bulge);
      *record++ = unbiased({c, s});
      if (i > first) {
        e[i - 1] = begins ? R{} : x;
      }
      const R q = s * (d[i + 1] - d[i]) + 2 * e[i] * c;
      d[i] += s * q;
      d[i + 1] -= s * q;
      x = c * q - e[i];
      bulge = s * e[i + 1];
      e[i + 1] *= c;
    }
    e[last - 1] = x;
    e[last] = R{};
  }

  void bidiagonal_sweep(R start, Index first, Index last, Rotation *record) {
    // The shift is the smaller singular value of the last two rows.
    const R p = magnitude(d[last - 1]), q = magnitude(d[last]), square = abs2(e[last - 1]);
    const R shift = 2 * p * q / (root(abs2(p + q) + square) + root(abs2(p - q) + square));
    R x{}, bulge{};
    for (Index i = first; i < last; ++i) {
      const auto begins = start == static_cast<Real<E>>(i);
      x = begins ? (d[i] - shift) * (d[i] + shift) / d[i] : x;
      const Rotation right = annihilate(x, begins ? e[i] : bulge);
      if (i > first) {
        e[i - 1] = begins ? R{} : x;
      }
      const R above = right.c * e[i] - right.s * d[i], below = right.c * d[i + 1];
      d[i] = right.c * d[i] + right.s * e[i];
      const auto [c, s] = annihilate(d[i], right.s * d[i + 1]);
      *record++ = unbiased({c, s});
      x = c * above + s * below;
      d[i + 1] = c * below - s * above;
      bulge = s * e[i + 1];
      e[i + 1] *= c;
    }
    e[last - 1] = x;
    e[last] = R{};
  }

  void find_places() {
    places.assign(d.size(), R{});
    for (Index j = 0; j < std::ssize(d); ++j) {
      const R value = d[j];
      for (Index i = 0; i < j; ++i) {
        places[i] += value > d[i] ? R{} + 1 : R{};
      }
      for (Index i = j + 1; i < std::ssize(d); ++i) {
        places[i] += value >= d[i] ? R{} + 1 : R{};
      }
    }
  }
};

} // namespace native

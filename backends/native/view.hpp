// Arrays that belong to the caller, with any strides and alignment, and their way into packs.
#pragma once

#include <cstring>

#include "simd.hpp"

namespace native {

/// A stack of matrices of entries E. Strides are in bytes.
template <class E> struct View {
  char *data;
  Index items, rows, columns;
  Index item_stride, row_stride, column_stride;

  [[nodiscard]] char *at(Index item, Index row, Index column) const {
    return data + item * item_stride + row * row_stride + column * column_stride;
  }
  [[nodiscard]] E get(Index item, Index row, Index column) const {
    E value;
    std::memcpy(&value, at(item, row, column), sizeof(E));
    return value;
  }
  void set(Index item, Index row, Index column, E value) const {
    std::memcpy(at(item, row, column), &value, sizeof(E));
  }
  [[nodiscard]] View transposed() const {
    return {data, items, columns, rows, item_stride, column_stride, row_stride};
  }
  [[nodiscard]] View item_range(Index first, Index count) const {
    View part = *this;
    part.data = at(first, 0, 0);
    part.items = std::min(count, items - first);
    return part;
  }
  [[nodiscard]] View row_range(Index first, Index count) const {
    return transposed().column_range(first, count).transposed();
  }
  [[nodiscard]] View column_range(Index first, Index count) const {
    View part = *this;
    part.data = at(0, 0, first);
    part.columns = std::min(count, columns - first);
    return part;
  }
};

/// Where some packs lie in memory: lane l of pack p is at from.lane_start(l) + p * stride.
struct Strip {
  char *start;
  Index used_lanes, lane_stride, packs, stride;
  /// If given, chosen[l] takes the place of l.
  const Index *chosen = nullptr;

  [[nodiscard]] char *lane_start(Index l) const {
    return start + (chosen != nullptr ? chosen[l] : l) * lane_stride;
  }
};

/// Read a pack of entries S that lie side by side, as entries E.
template <class E, class S = E> Pack<E> read_pack(const char *source) {
  constexpr Index n = lanes<E>;
  const auto read = [](const char *bytes) {
    typename VectorOf<Real<S>, n>::type parts;
    std::memcpy(&parts, bytes, sizeof(parts));
    return __builtin_convertvector(parts, RealPack<E>);
  };
  if constexpr (is_complex<E>) {
    const auto a = read(source), b = read(source + n * sizeof(Real<S>));
    return {slice<n, 0, 2>(a, b), slice<n, 1, 2>(a, b)};
  } else {
    return read(source);
  }
}

template <class E> void write_pack(char *target, Pack<E> pack) {
  if constexpr (is_complex<E>) {
    const std::array halves{interleave<0>(pack.re, pack.im), interleave<1>(pack.re, pack.im)};
    std::memcpy(target, halves.data(), sizeof(halves));
  } else {
    std::memcpy(target, &pack, sizeof(pack));
  }
}

template <class E> void transpose_packs(std::array<Pack<E>, lanes<E>> &square) {
  if constexpr (is_complex<E>) {
    for (const auto part : {&Pack<E>::re, &Pack<E>::im}) {
      std::array<RealPack<E>, lanes<E>> parts;
      unrolled<lanes<E>>([&](Index l) { parts[l] = square[l].*part; });
      transpose(parts);
      unrolled<lanes<E>>([&](Index l) { square[l].*part = parts[l]; });
    }
  } else {
    transpose(square);
  }
}

/// Read a strip of entries S into packs[0], packs[step], and so on. Unused lanes become zero.
template <class E, class S = E>
[[gnu::flatten]] void gather(const Strip from, Pack<E> *packs, Index step) {
  constexpr Index n = lanes<E>, size = sizeof(S);
  const auto [start, used, lane_stride, count, stride, chosen] = from;
  Index p = 0;
  if (used == n && lane_stride == size && chosen == nullptr) {
    for (; p < count; ++p) {
      packs[p * step] = read_pack<E, S>(start + p * stride);
    }
  } else if (stride == size && count >= n) {
    for (; p < count; p += n) {
      // The last square overlaps the one before it.
      const Index first = std::min(p, count - n);
      std::array<Pack<E>, n> square;
      for (Index l = 0; l < n; ++l) {
        square[l] = l < used ? read_pack<E, S>(from.lane_start(l) + first * size) : Pack<E>{};
      }
      transpose_packs<E>(square);
      for (Index l = 0; l < n; ++l) {
        packs[(first + l) * step] = square[l];
      }
    }
  }
  for (; p < count; ++p) {
    std::array<S, n> entries{};
    for (Index l = 0; l < used; ++l) {
      std::memcpy(&entries[l], from.lane_start(l) + p * stride, size);
    }
    packs[p * step] = read_pack<E, S>(reinterpret_cast<const char *>(entries.data()));
  }
}

/// The reverse of gather.
template <class E> [[gnu::flatten]] void scatter(const Pack<E> *packs, Index step, const Strip to) {
  constexpr Index n = lanes<E>, size = sizeof(E);
  const auto [start, used, lane_stride, count, stride, chosen] = to;
  Index p = 0;
  if (used == n && lane_stride == size && chosen == nullptr) {
    for (; p < count; ++p) {
      write_pack<E>(start + p * stride, packs[p * step]);
    }
  } else if (stride == size && count >= n) {
    for (; p < count; p += n) {
      const Index first = std::min(p, count - n);
      std::array<Pack<E>, n> square;
      for (Index l = 0; l < n; ++l) {
        square[l] = packs[(first + l) * step];
      }
      transpose_packs<E>(square);
      for (Index l = 0; l < used; ++l) {
        write_pack<E>(to.lane_start(l) + first * size, square[l]);
      }
    }
  }
  for (; p < count; ++p) {
    for (Index l = 0; l < used; ++l) {
      const E entry = lane(packs[p * step], l);
      std::memcpy(to.lane_start(l) + p * stride, &entry, size);
    }
  }
}

} // namespace native

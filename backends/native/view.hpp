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
  /// An unused lane gets the start of the first.
  template <Index N> [[nodiscard]] std::array<const char *, N> lane_starts() const {
    std::array<const char *, N> starts;
    unrolled<N>([&](Index l) { starts[l] = lane_start(l < used_lanes ? l : 0); });
    return starts;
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

/// Read fewer entries than fill a pack. The other lanes become zero.
template <class E, class S = E> Pack<E> read_part(const char *source, Index count) {
#ifdef __AVX512BW__
  if constexpr (std::is_same_v<E, S> && !is_complex<E>) {
    return std::bit_cast<Pack<E>>(_mm512_maskz_loadu_epi8(~(~0ULL << count * sizeof(E)), source));
  }
#endif
  std::array<char, lanes<E> * sizeof(S)> bytes{};
  std::memcpy(bytes.data(), source, count * sizeof(S));
  return read_pack<E, S>(bytes.data());
}

template <class E> void write_part(char *target, Pack<E> pack, Index count) {
#ifdef __AVX512BW__
  if constexpr (!is_complex<E>) {
    _mm512_mask_storeu_epi8(target, ~(~0ULL << count * sizeof(E)), std::bit_cast<__m512i>(pack));
    return;
  }
#endif
  std::array<char, sizeof(pack)> bytes;
  write_pack<E>(bytes.data(), pack);
  std::memcpy(target, bytes.data(), count * sizeof(E));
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
[[gnu::flatten, gnu::noinline]] void gather(const Strip from, Pack<E> *packs, Index step) {
  constexpr Index n = lanes<E>, size = sizeof(S);
  const Index used = from.used_lanes, count = from.packs, stride = from.stride;
  const auto read = [](const char *source, Index entries) {
    return entries >= n ? read_pack<E, S>(source) : read_part<E, S>(source, entries);
  };
  if (from.lane_stride == size && from.chosen == nullptr) {
    for (Index p = 0; p < count; ++p) {
      packs[p * step] = read(from.start + p * stride, used);
    }
  } else if (stride == size) {
    const auto starts = from.lane_starts<n>();
    for (Index p = 0; p < count; p += n) {
      std::array<Pack<E>, n> square;
      unrolled<n>([&](Index l) {
        const char *source = starts[l] + p * size;
        square[l] = l < used ? read(source, count - p) : Pack<E>{};
      });
      transpose_packs<E>(square);
      unrolled<n>([&](Index l) {
        if (p + l < count) {
          packs[(p + l) * step] = square[l];
        }
      });
    }
  } else {
    for (Index p = 0; p < count; ++p) {
      std::array<char, n * size> bytes{};
      for (Index l = 0; l < used; ++l) {
        std::memcpy(&bytes[l * size], from.lane_start(l) + p * stride, size);
      }
      packs[p * step] = read_pack<E, S>(bytes.data());
    }
  }
}

/// The reverse of gather.
template <class E>
[[gnu::flatten, gnu::noinline]] void scatter(const Pack<E> *packs, Index step, const Strip to) {
  constexpr Index n = lanes<E>, size = sizeof(E);
  const Index used = to.used_lanes, count = to.packs, stride = to.stride;
  const auto write = [](char *target, Pack<E> pack, Index entries) {
    entries >= n ? write_pack<E>(target, pack) : write_part<E>(target, pack, entries);
  };
  if (to.lane_stride == size && to.chosen == nullptr) {
    for (Index p = 0; p < count; ++p) {
      write(to.start + p * stride, packs[p * step], used);
    }
  } else if (stride == size) {
    for (Index p = 0; p < count; p += n) {
      std::array<Pack<E>, n> square;
      unrolled<n>([&](Index l) { square[l] = packs[std::min(p + l, count - 1) * step]; });
      transpose_packs<E>(square);
      for (Index l = 0; l < used; ++l) {
        write(to.lane_start(l) + p * size, square[l], count - p);
      }
    }
  } else {
    for (Index p = 0; p < count; ++p) {
      for (Index l = 0; l < used; ++l) {
        const E entry = lane(packs[p * step], l);
        std::memcpy(to.lane_start(l) + p * stride, &entry, size);
      }
    }
  }
}

} // namespace native

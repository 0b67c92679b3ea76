// Integers as tokens and low bits.
#pragma once

#include <array>
#include <bit>

#include "common.hpp"

namespace coding {

constexpr int token_count = 244;

template <class I> std::uint64_t magnitude(I value) {
  const auto bits = static_cast<std::uint64_t>(std::int64_t{value});
  return value < 0 ? 0 - bits : bits;
}

/// The number of bits that follow a token's leading ones.
inline int shift_of(int token) { return std::max(token / 4, 1) - 1; }

/// Call visit(k) for each token that is not zero. Runs of zeros are passed quickly.
void for_nonzero(In<Byte> tokens, auto visit) {
  const Index size = std::ssize(tokens);
  for (Index start = 0; start < size; start += 64) {
    const Index count = std::min<Index>(64, size - start);
    Byte any = 0;
    for (Index k = 0; k < count; ++k) {
      any |= tokens[start + k];
    }
    if (any == 0) {
      continue;
    }
    // Listing them first leaves no branch that depends on a single token.
    std::array<Byte, 64> list{};
    Index found = 0;
    for (Index k = 0; k < count; ++k) {
      list[found] = static_cast<Byte>(k);
      found += tokens[start + k] != 0 ? 1 : 0;
    }
    for (Index k = 0; k < found; ++k) {
      visit(start + list[k]);
    }
  }
}

template <class I> void tokens_of(In<I> integers, Out<Byte> tokens) {
  std::transform(integers.begin(), integers.end(), tokens.begin(), [](I value) {
    if constexpr (sizeof(I) == 2) {
      // A float's exponent and its first two bits are the token, and this is vectorised.
      const int size = value < 0 ? -value : value;
      const int leading = (std::bit_cast<int>(static_cast<float>(size)) >> 21) - (4 * 128);
      return static_cast<Byte>(size < 8 ? size : leading);
    } else {
      const std::uint64_t size = magnitude(value);
      const int shift = std::max(static_cast<int>(std::bit_width(size)) - 3, 0);
      return static_cast<Byte>((4 * shift) + static_cast<int>(size >> shift));
    }
  });
}

inline void token_counts(In<Byte> contexts, In<Byte> tokens, Out<std::int64_t> counts) {
  require_alike(contexts, tokens);
  for (Index k = 0; k < std::ssize(tokens); ++k) {
    ++counts[(contexts[k] << 8) | tokens[k]];
  }
}

/// Where the signs, and each plane of low bits, start among the bits. The last entry is their end.
inline std::array<Index, 62> plane_starts(In<Byte> tokens) {
  require_within(tokens, 0, token_count - 1);
  std::array<Index, 61> lengths{};
  for_nonzero(tokens, [&](Index k) { ++lengths[shift_of(tokens[k])]; });
  for (int plane = 59; plane >= 0; --plane) {
    lengths[plane] += lengths[plane + 1];
  }
  std::array<Index, 62> starts{};
  for (int plane = 0; plane < 61; ++plane) {
    starts[plane + 1] = starts[plane] + lengths[plane];
  }
  return starts;
}

template <class I> std::vector<Byte> low_bits(In<I> integers, In<Byte> tokens) {
  require_alike(integers, tokens);
  auto next = plane_starts(tokens);
  std::vector<Byte> packed((next.back() + 7) / 8);
  const auto put = [&](int plane, std::uint64_t bit) {
    const Index at = next[plane]++;
    packed[at >> 3] |= static_cast<Byte>(bit << (7 - (at & 7)));
  };
  for_nonzero(tokens, [&](Index k) {
    put(0, integers[k] < 0 ? 1 : 0);
    const std::uint64_t size = magnitude(integers[k]);
    for (int bit = 0, shift = shift_of(tokens[k]); bit < shift; ++bit) {
      put(bit + 1, (size >> bit) & 1);
    }
  });
  return packed;
}

template <class I> Index join_low_bits(In<Byte> tokens, In<Byte> packed, Out<I> integers) {
  require_alike(tokens, integers);
  auto next = plane_starts(tokens);
  const Index count = (next.back() + 7) / 8;
  if (count > std::ssize(packed)) {
    return count;
  }
  const auto get = [&](int plane) -> std::int64_t {
    const Index at = next[plane]++;
    return (packed[at >> 3] >> (7 - (at & 7))) & 1;
  };
  std::ranges::fill(integers, 0);
  for_nonzero(tokens, [&](Index k) {
    const int shift = shift_of(tokens[k]);
    std::int64_t size = std::int64_t{tokens[k] - (4 * shift)} << shift;
    for (int bit = 0; bit < shift; ++bit) {
      size |= get(bit + 1) << bit;
    }
    integers[k] = static_cast<I>(size * (1 - (2 * get(0))));
  });
  return count;
}

} // namespace coding

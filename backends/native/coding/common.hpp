// What the loops of the coder share. They may be given a damaged file, so they check their input.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

namespace coding {

using Index = std::ptrdiff_t;
using Byte = std::uint8_t;
template <class T> using In = std::span<const T>;
template <class T> using Out = std::span<T>;

inline void require(bool holds, const char *message) {
  if (!holds) {
    throw std::invalid_argument(message);
  }
}

void require_alike(const auto &first, const auto &second) {
  require(first.size() == second.size(), "Two vectors differ in length.");
}

/// Refuse values outside a closed range.
template <class T> void require_within(In<T> values, std::int64_t low, std::int64_t high) {
  if (values.empty()) {
    return;
  }
  T least = values[0], most = values[0];
  for (const T value : values) {
    least = std::min(least, value);
    most = std::max(most, value);
  }
  require(std::int64_t{least} >= low && std::int64_t{most} <= high, "A number is out of range.");
}

/// An inner product, in separate sums so that it is vectorised.
template <class T> T dot(const T *first, const T *second, Index size) {
  constexpr Index width = 16;
  std::array<T, width> sums{};
  Index k = 0;
  for (; k + width <= size; k += width) {
    for (Index lane = 0; lane < width; ++lane) {
      sums[lane] += first[k + lane] * second[k + lane];
    }
  }
  T sum = std::accumulate(sums.begin(), sums.end(), T{0});
  for (; k < size; ++k) {
    sum += first[k] * second[k];
  }
  return sum;
}

} // namespace coding

// Rounding to multiples of a step, and what that will cost.
#pragma once

#include <bit>
#include <cmath>
#include <numbers>

#include "common.hpp"

namespace coding {

template <class T, class I>
void quantize(In<T> values, double step, In<Byte> contexts, In<double> thresholds, Out<I> out,
              Out<double> totals) {
  require_alike(values, contexts);
  require(out.empty() || out.size() == values.size(), "Two vectors differ in length.");
  require_within(contexts, 0, (std::ssize(thresholds) / 2) - 1);
  const std::vector<T> limits(thresholds.begin(), thresholds.end());
  const auto inverse = static_cast<T>(1 / step), most = static_cast<T>(0x1p61);
  constexpr Index run = 64;
  std::array<T, run> errors{};
  std::array<Byte, run + 1> large{};
  std::array<double, 4> counts{}, sums{};
  std::ranges::fill(out, 0);
  for (Index start = 0; start < std::ssize(values); start += run) {
    const Index size = std::min(run, std::ssize(values) - start);
    int any = 0;
    for (Index k = 0; k < size; ++k) {
      // In this order, NaN becomes the limit too.
      errors[k] = std::min(most, std::abs(values[start + k] * inverse));
      any += errors[k] >= T{0.5} ? 1 : 0;
    }
    for (Index k = 0, found = 0; any != 0 && k < size; ++k) {
      large[found] = static_cast<Byte>(k);
      found += errors[k] >= T{0.5} ? 1 : 0;
    }
    for (int j = 0; j < any; ++j) {
      const Index k = large[j], row = 2 * Index{contexts[start + k]};
      const auto rounded = static_cast<std::int64_t>(errors[k] + limits[row + 1]);
      const std::int64_t whole =
          std::max<std::int64_t>(rounded, 1) * (errors[k] >= limits[row] ? 1 : 0);
      const std::int64_t kind = std::min<std::int64_t>(whole, 3);
      errors[k] -= static_cast<T>(whole);
      counts[kind] += 1;
      sums[kind] += errors[k];
      if (!out.empty()) {
        out[start + k] = static_cast<I>(whole * (std::signbit(values[start + k]) ? -1 : 1));
      }
    }
    totals[6] += dot(errors.data(), errors.data(), size);
  }
  std::copy(counts.begin() + 1, counts.end(), totals.begin());
  std::copy(sums.begin() + 1, sums.end(), totals.begin() + 3);
}

template <class I, class T>
void dequantize(In<I> integers, double step, In<double> offsets, Out<T> out) {
  require_alike(integers, out);
  require(offsets.size() == 4, "There are four offsets.");
  const double one = offsets[1], two = offsets[2], more = offsets[3];
  std::transform(integers.begin(), integers.end(), out.begin(), [=](I integer) {
    const auto whole = static_cast<double>(integer);
    const double size = std::abs(whole);
    double offset = size > 0 ? one : 0;
    offset = size > 1 ? two : offset;
    offset = size > 2 ? more : offset;
    return static_cast<T>(std::copysign(size + offset, whole) * step);
  });
}

template <class T> void magnitude_counts(In<T> values, Out<std::int64_t> counts) {
  for (const T value : values) {
    ++counts[std::bit_cast<std::uint32_t>(std::abs(static_cast<float>(value))) >> 20];
  }
}

/// The logarithm of a number from 1 up, to about 1e-5 of itself. Unlike std::log2, it is
/// vectorised.
inline float log2_from_one(float number) {
  const auto bits = std::bit_cast<std::int32_t>(number);
  const auto fraction = std::bit_cast<float>((bits & 0x7fffff) | 0x3f800000);
  const float t = (fraction - 1) / (fraction + 1), u = t * t;
  const float series = t * (1 + (u * ((1 / 3.F) + (u * ((1 / 5.F) + (u * (1 / 6.5F)))))));
  return static_cast<float>((bits >> 23) - 127) + (2 * std::numbers::log2e_v<float> * series);
}

template <class T> void column_costs(In<T> values, double step, Out<float> costs) {
  const Index columns = std::ssize(costs);
  const auto inverse = static_cast<T>(1 / step), most = static_cast<T>(0x1p60);
  for (Index start = 0; start < std::ssize(values); start += columns) {
    for (Index k = 0; k < columns; ++k) {
      const auto size = static_cast<float>(std::min(most, std::abs(values[start + k] * inverse)));
      const float square = size * size;
      costs[k] += (log2_from_one(1 + (8 * square)) / 2) + (2 * square / (square + 0.5F));
    }
  }
}

} // namespace coding

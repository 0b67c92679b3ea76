// What the neighbours of an entry say about it, in a tensor that is padded and flattened.
#pragma once

#include <array>
#include <bit>
#include <memory>

#include "common.hpp"

namespace coding {

/// The entries that one pass codes.
struct Lattice {
  std::vector<In<std::int16_t>> levels;
  int floor, top, count, number;
  In<bool> is_used;

  /// Check the fields, and return how many entries there can be.
  [[nodiscard]] Index capacity() const {
    Index size = 1, padded = 1;
    for (const auto &row : levels) {
      require(!row.empty() && std::ssize(row) < INT32_MAX / padded, "A tensor has a wrong size.");
      size *= std::ssize(row);
      padded *= std::ssize(row) + 1;
    }
    require(!levels.empty() && (is_used.empty() || std::ssize(is_used) == size) && top >= 0 &&
                0 <= number && number < count && count <= 8 && (count & (count - 1)) == 0,
            "A lattice is invalid.");
    const Index length = std::ssize(levels.back());
    return size / length * ((length + count - 1) / count);
  }

  /// List the entries, and return their number.
  [[nodiscard]] Index list(Out<std::int32_t> places, Out<std::int16_t> priors) const {
    const Index last = std::ssize(levels) - 1, length = std::ssize(levels[last]);
    const auto row = levels[last];
    const int highest = *std::ranges::max_element(row);
    std::vector<Index> index(last + 1, 0);
    Index found = 0;
    for (Index position = 0; index[0] < std::ssize(levels[0]); position += length) {
      Index level = 0, place = 0, sum = 0;
      for (Index k = 0; k < last; ++k) {
        level += levels[k][index[k]];
        place = (place + index[k]) * (std::ssize(levels[k + 1]) + 1);
        sum += ((2 * k) + 1) * index[k];
      }
      // An odd number is its own inverse modulo 8.
      const Index first = ((number - sum) * ((2 * last) + 1)) & (count - 1);
      if (std::max<Index>(level + highest, 0) >= floor) {
        const bool *used = is_used.empty() ? nullptr : &is_used[position];
        found += list_row(first, level, place, used, &places[found], &priors[found]);
      }
      index[last] = length;
      for (Index k = last; k > 0 && index[k] == std::ssize(levels[k]); --k) {
        index[k] = 0;
        ++index[k - 1];
      }
    }
    return found;
  }

private:
  /// The same along the last axis, in a row that has a level and starts at a place.
  Index list_row(Index first, Index level, Index place, const bool *used, std::int32_t *places,
                 std::int16_t *priors) const {
    const auto row = levels.back();
    const int own = static_cast<int>(std::clamp<Index>(level, -(1 << 20), 1 << 20));
    const int low = floor, high = top, step = count;
    Index found = 0;
    for (Index i = first; i < std::ssize(row); i += step) {
      const int prior = std::min(std::max(own + row[i], 0), high);
      places[found] = static_cast<std::int32_t>(place + i);
      priors[found] = static_cast<std::int16_t>(prior);
      found += static_cast<int>(prior >= low) & static_cast<int>(used == nullptr || used[i]);
    }
    return found;
  }
};

/// Sum the values in each box that starts at an entry. The sums past the last whole box are unset.
inline auto box_sums(In<Byte> values, In<Index> strides) {
  auto sums = std::make_unique_for_overwrite<std::uint16_t[]>(values.size()); // NOLINT(*-c-arrays)
  Index size = std::ssize(values);
  const auto add_along = [&](const auto *from, Index stride) {
    size -= 2 * stride;
    for (Index k = 0; k < size; ++k) {
      sums[k] = from[k] + from[k + stride] + from[k + (2 * stride)];
    }
  };
  add_along(values.data(), strides[0]);
  for (const Index stride : strides.subspan(1)) {
    add_along(sums.get(), stride);
  }
  return sums;
}

inline void neighbour_sums(In<Byte> values, In<std::int32_t> places, In<Index> strides,
                           In<Index> box_strides, Out<std::uint16_t> out) {
  const Index size = std::ssize(values), count = std::ssize(places);
  require(!strides.empty() && !box_strides.empty() && box_strides.size() <= 3,
          "The strides are too many or too few.");
  require_within(strides, 1, std::min(strides[0], size));
  require_within(box_strides, 1, strides[0]);
  Index reach = 0;
  for (const Index stride : box_strides) {
    reach += stride;
  }
  require(reach <= 2 * strides[0], "The box is too large.");
  require_within(places, 5 * strides[0], size - (5 * strides[0]) - 1);
  if (count == 0) {
    return;
  }
  require(std::ranges::is_sorted(places), "The places are out of order.");
  const Index far = 3 * std::ranges::max(box_strides), low = places.front() - far;
  const Index length = places.back() + far + 1 - low + (2 * reach);
  const auto boxes = box_sums(values.subspan(low - reach, length), box_strides);
  constexpr Index run = 4096;
  for (Index start = 0; start < count; start += run) {
    const Index stop = std::min(start + run, count);
    std::uint16_t *row = out.data();
    for (const Index stride : strides) {
      for (Index k = start; k < stop; ++k) {
        row[k] = values[places[k] - stride] + values[places[k] + stride];
      }
      row += count;
    }
    for (Index k = start; k < stop; ++k) {
      row[k] = boxes[places[k] - low];
    }
    for (const Index stride : box_strides) {
      for (Index k = start, offset = 3 * stride; k < stop; ++k) {
        row[count + k] += boxes[places[k] - low - offset] + boxes[places[k] - low + offset];
      }
    }
  }
}

/// Counts the ends up to a number. A table by its leading bits leaves a step at most to search.
class Ranks {
public:
  explicit Ranks(In<std::int64_t> ends) : ends_(ends.begin(), ends.end()) {
    require(ends.size() < 256 && std::ranges::is_sorted(ends), "The ends are invalid.");
    require_within(ends, 0, limit);
    Index rank = 0;
    for (std::uint32_t bin = 1; bin < below_.size(); ++bin) {
      const auto start = std::bit_cast<float>((bin + first_bin) << dropped_bits);
      while (rank < std::ssize(ends) && static_cast<float>(ends[rank]) <= start) {
        ++rank;
      }
      below_[bin] = static_cast<Byte>(rank);
    }
    ends_.push_back(INT64_MAX);
  }

  [[nodiscard]] Byte of(std::int64_t number) const {
    const auto exact = static_cast<float>(std::clamp<std::int64_t>(number, 1, limit));
    Index rank = below_[(std::bit_cast<std::uint32_t>(exact) >> dropped_bits) - first_bin];
    rank += ends_[rank] <= number ? 1 : 0;
    while (ends_[rank] <= number) {
      ++rank;
    }
    return static_cast<Byte>(rank);
  }

private:
  static constexpr std::int64_t limit = (1 << 23) - 1;
  static constexpr std::uint32_t dropped_bits = 17, first_bin = 127 << (23 - dropped_bits);
  std::vector<std::int64_t> ends_;
  std::array<Byte, 23 << (23 - dropped_bits)> below_{};
};

inline void predicted_contexts(In<std::int16_t> priors, In<std::uint16_t> features,
                               In<std::int64_t> means, In<std::int64_t> weights,
                               In<std::int64_t> ends, Out<Byte> contexts) {
  const Index count = std::ssize(priors);
  require(features.size() == weights.size() * priors.size(), "The features do not fit.");
  require_within(priors, 0, std::ssize(means) - 1);
  require_within(means, 0, INT32_MAX);
  require_within(weights, 0, 1 << 16);
  const Ranks ranks(ends);
  constexpr Index run = 512;
  std::array<std::uint64_t, run> sums{};
  for (Index start = 0; start < count; start += run) {
    const Index size = std::min(run, count - start);
    sums.fill(0);
    for (Index j = 0; j < std::ssize(weights); ++j) {
      const auto weight = static_cast<std::uint32_t>(weights[j]);
      const auto row = features.subspan((j * count) + start, size);
      for (Index k = 0; weight != 0 && k < size; ++k) {
        sums[k] += std::uint32_t{row[k] * weight};
      }
    }
    for (Index k = 0; k < size; ++k) {
      contexts[start + k] = ranks.of(means[priors[start + k]] + static_cast<std::int64_t>(sums[k]));
    }
  }
}

inline void regression_sums(In<double> design, In<double> shares, In<double> weights, double offset,
                            Out<double> gram) {
  const Index rows = std::ssize(weights), count = std::ssize(shares);
  require(std::ssize(design) == rows * count, "The design does not fit.");
  constexpr Index run = 256;
  std::array<double, run> scales{}, scaled{};
  for (Index start = 0; start < count; start += run) {
    const Index size = std::min(run, count - start);
    const auto row = [&](Index i) { return design.subspan((i * count) + start, size); };
    scales.fill(offset);
    for (Index i = 0; i < rows; ++i) {
      for (Index k = 0; k < size; ++k) {
        scales[k] += weights[i] * row(i)[k];
      }
    }
    for (Index k = 0; k < size; ++k) {
      const double mean = scales[k];
      scales[k] = shares[start + k] * (12 + (mean * mean)) / (12 * mean * (1 + mean));
    }
    for (Index i = 0; i < rows; ++i) {
      for (Index k = 0; k < size; ++k) {
        scaled[k] = scales[k] * row(i)[k];
      }
      for (Index j = 0; j <= i; ++j) {
        gram[(j * rows) + i] = gram[(i * rows) + j] += dot(scaled.data(), row(j).data(), size);
      }
    }
  }
}

} // namespace coding

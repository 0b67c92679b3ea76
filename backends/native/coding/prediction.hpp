// Predicting each integer of an array from those before it, without rounding error.
#pragma once

#include "common.hpp"

namespace coding {

class Predictor {
public:
  Predictor(In<std::int64_t> offsets, In<std::int64_t> weights, std::int64_t top)
      : offsets_(offsets), weights_(weights), top_(top) {
    require(std::ssize(offsets) >= in_plane && offsets.size() <= 64 &&
                weights.size() == 4 * offsets.size() && 0 <= top && top < 1 << 30,
            "A predictor is invalid.");
    require_within(offsets, -INT32_MAX, -1);
    require_within(weights, -(1 << 20), 1 << 20);
  }

  /// Call visit(k, prediction) for each entry in turn, which may change that entry.
  void sweep(In<std::int32_t> values, auto visit) const {
    const Index start = std::min<Index>(-std::ranges::min(offsets_), std::ssize(values));
    require_within(values.first(start), -1, -1);
    for (Index k = start; k < std::ssize(values); ++k) {
      if (values[k] >= 0) {
        visit(k, predicted(&values[k]));
      }
    }
  }

  [[nodiscard]] std::int64_t clipped(std::int64_t value) const {
    return std::clamp<std::int64_t>(value, 0, top_);
  }

private:
  static constexpr Index in_plane = 6;
  static constexpr int weight_bits = 10;

  [[nodiscard]] std::int64_t predicted(const std::int32_t *entry) const {
    const Index count = std::ssize(offsets_);
    std::int32_t own_plane = 0, last_plane = 0;
    for (Index j = 0; j < in_plane; ++j) {
      own_plane |= entry[offsets_[j]];
    }
    for (Index j = in_plane; j < count; ++j) {
      last_plane |= entry[offsets_[j]];
    }
    std::int64_t first = entry[offsets_[0]];
    for (Index j = 1; first < 0 && j < count; ++j) {
      first = entry[offsets_[j]];
    }
    first = first < 0 ? top_ / 2 : first;
    const auto row =
        weights_.subspan(((own_plane >= 0 ? 1 : 0) + (last_plane >= 0 ? 2 : 0)) * count);
    std::int64_t sum = 1 << (weight_bits - 1);
    for (Index j = 0; j < count; ++j) {
      const std::int64_t near = entry[offsets_[j]];
      sum += near < 0 ? 0 : row[j] * (near - first);
    }
    return clipped(first + (sum >> weight_bits));
  }

  In<std::int64_t> offsets_, weights_;
  std::int64_t top_;
};

inline void prediction_errors(In<std::int32_t> values, const Predictor &predictor,
                              Out<std::int32_t> errors) {
  std::ranges::fill(errors, -1);
  predictor.sweep(values, [&](Index k, std::int64_t prediction) {
    const std::int64_t error = values[k] - prediction;
    errors[k] = static_cast<std::int32_t>((2 * error) ^ (error >> 63));
  });
}

inline void add_predictions(Out<std::int32_t> errors, const Predictor &predictor) {
  predictor.sweep(errors, [&](Index k, std::int64_t prediction) {
    const std::int32_t error = (errors[k] >> 1) ^ -(errors[k] & 1);
    errors[k] = static_cast<std::int32_t>(predictor.clipped(prediction + error));
  });
}

} // namespace coding

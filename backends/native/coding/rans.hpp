// Entropy coding of tokens by asymmetric numeral systems, with a state of 64 bits.
#pragma once

#include <array>
#include <functional>

#include "common.hpp"

namespace coding {

constexpr int precision = 24;

/// For each context, the cumulative frequencies of its tokens.
class Tables {
public:
  Tables(In<std::uint32_t> entries, Index width) : entries_(entries), width_(width) {
    require(2 <= width && width <= 257, "A table has a wrong length.");
  }

  [[nodiscard]] In<std::uint32_t> checked(Index context) const {
    require((context + 1) * width_ <= std::ssize(entries_), "A context has no table.");
    const auto table = entries_.subspan(context * width_, width_);
    const bool rises = std::ranges::adjacent_find(table, std::greater_equal{}) == table.end();
    require(rises && table.front() == 0 && table.back() == 1U << precision, "A table is invalid.");
    return table;
  }

private:
  In<std::uint32_t> entries_;
  Index width_;
};

/// Where each context's tokens start, once they are sorted by context.
inline std::array<Index, 257> context_starts(In<Byte> contexts) {
  // Neighbours often share a context, and would wait for each other's counter.
  std::array<std::array<Index, 256>, 4> counts{};
  for (Index k = 0; k < std::ssize(contexts); ++k) {
    ++counts[k & 3][contexts[k]];
  }
  std::array<Index, 257> starts{};
  for (int c = 0; c < 256; ++c) {
    starts[c + 1] = starts[c] + counts[0][c] + counts[1][c] + counts[2][c] + counts[3][c];
  }
  return starts;
}

/// The stack of words, whose top two are held as the state.
class Stack {
public:
  explicit Stack(In<std::uint32_t> words) : words_(words.begin(), words.end()) {
    require(words.empty() || words.back() != 0, "A code ends in a word of zeros.");
    refill();
    refill();
  }

  void push(std::uint32_t start, std::uint32_t frequency) {
    if (state_ >> (64 - precision) >= frequency) {
      spill();
    }
    state_ = ((state_ / frequency) << precision) + (state_ % frequency) + start;
  }

  [[nodiscard]] std::uint32_t point() const { return state_ & ((1U << precision) - 1); }

  void pop(std::uint32_t start, std::uint32_t frequency) {
    state_ = ((state_ >> precision) * frequency) + point() - start;
    refill();
  }

  std::vector<std::uint32_t> finish() {
    while (state_ != 0) {
      spill();
    }
    return std::move(words_);
  }

private:
  void spill() {
    words_.push_back(static_cast<std::uint32_t>(state_));
    state_ >>= 32;
  }

  void refill() {
    if (state_ >> 32 == 0 && !words_.empty()) {
      state_ = (state_ << 32) | words_.back();
      words_.pop_back();
    }
  }

  std::vector<std::uint32_t> words_;
  std::uint64_t state_ = 0;
};

inline std::vector<std::uint32_t> push_tokens(In<std::uint32_t> words, In<Byte> tokens,
                                              In<Byte> contexts, const Tables &tables) {
  require_alike(tokens, contexts);
  const auto starts = context_starts(contexts);
  auto next = starts;
  std::vector<Byte> sorted(tokens.size());
  for (Index k = 0; k < std::ssize(tokens); ++k) {
    sorted[next[contexts[k]]++] = tokens[k];
  }
  Stack stack(words);
  for (int context = 255; context >= 0; --context) {
    const auto own = In<Byte>(sorted).subspan(starts[context], next[context] - starts[context]);
    if (own.empty()) {
      continue;
    }
    const auto table = tables.checked(context);
    require_within(own, 0, std::ssize(table) - 2);
    for (Index k = std::ssize(own) - 1; k >= 0; --k) {
      stack.push(table[own[k]], table[own[k] + 1] - table[own[k]]);
    }
  }
  return stack.finish();
}

/// Decode tokens that share a table.
inline void pop_run(Stack &stack, In<std::uint32_t> table, Out<Byte> tokens) {
  // Where nearly all tokens are zero, the processor guesses a plain search right.
  const bool is_sparse = table[1] > 15U << (precision - 4) || tokens.size() < 256;
  constexpr int coarse = precision - 10;
  std::array<Byte, 1 << (precision - coarse)> first{};
  for (std::uint32_t k = 0, token = 0; !is_sparse && k < first.size(); ++k) {
    while (table[token + 1] <= k << coarse) {
      ++token;
    }
    first[k] = static_cast<Byte>(token);
  }
  // Bytes may alias anything, so only a copy of the stack stays in registers.
  Stack own = std::move(stack);
  for (Byte &out : tokens) {
    const std::uint32_t point = own.point();
    if (is_sparse && point < table[1]) {
      own.pop(0, table[1]);
      out = 0;
      continue;
    }
    Index token = first[point >> coarse];
    while (table[token + 1] <= point) {
      ++token;
    }
    own.pop(table[token], table[token + 1] - table[token]);
    out = static_cast<Byte>(token);
  }
  stack = std::move(own);
}

inline std::vector<std::uint32_t> pop_tokens(In<std::uint32_t> words, In<Byte> contexts,
                                             const Tables &tables, Out<Byte> tokens) {
  auto next = context_starts(contexts);
  std::vector<Byte> sorted(contexts.size());
  Stack stack(words);
  for (int context = 0; context < 256; ++context) {
    if (const Index count = next[context + 1] - next[context]; count > 0) {
      pop_run(stack, tables.checked(context), Out<Byte>(sorted).subspan(next[context], count));
    }
  }
  for (Index k = 0; k < std::ssize(contexts); ++k) {
    tokens[k] = sorted[next[contexts[k]]++];
  }
  return stack.finish();
}

} // namespace coding

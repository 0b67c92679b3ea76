// Sums of products. None runs over more than `longest_run` terms: longer ones are added pairwise.
#pragma once

#include "matrix.hpp"

namespace native {

constexpr Index longest_run = 32;

/// The side of a square of sums that fits in the registers, beside its operands.
template <class E> constexpr Index tile = is_complex<E> ? 2 : 2 + registers / 16;

template <class Run> auto pairwise(Index begin, Index end, const Run &run) -> decltype(run(0, 0));

template <class Run>
[[gnu::noinline]] auto in_halves(Index begin, Index end, const Run &run) -> decltype(run(0, 0)) {
  const Index middle = begin + ceil_divide(end - begin, 2 * longest_run) * longest_run;
  auto sums = pairwise(begin, middle, run);
  const auto others = pairwise(middle, end, run);
  std::ranges::transform(sums, others, sums.begin(), [](auto a, auto b) { return a + b; });
  return sums;
}

/// Add up the arrays that run(begin, end) returns for short parts of a range.
template <class Run>
[[gnu::always_inline]] inline auto pairwise(Index begin, Index end, const Run &run)
    -> decltype(run(0, 0)) {
  return end - begin <= longest_run ? run(begin, end) : in_halves(begin, end, run);
}

/// Return the inner products of M rows of x, conjugated, with N rows of y, over some packs.
template <Index M, Index N, class Layout>
[[gnu::always_inline]] inline auto inner_products(const Matrix<Layout> &x, Index i,
                                                  const Matrix<Layout> &y, Index j, Index begin) {
  using P = Pack<typename Layout::Entry>;
  const P *left = x[i], *right = y[j];
  const Index left_stride = x.stride(), right_stride = y.stride();
  const auto packs = pairwise(begin, x.packs(), [=](Index from, Index to) {
    std::array<P, M * N> sums;
    unrolled<M * N>([&](Index k) { sums[k] = P{}; });
    for (Index p = from; p < to; ++p) {
      unrolled<M>([&](Index m) {
        const P a = conj(left[m * left_stride + p]);
        unrolled<N>([&](Index n) { add_product(sums[m * N + n], a, right[n * right_stride + p]); });
      });
    }
    return sums;
  });
  std::array<typename Layout::Scalar, M * N> totals;
  unrolled<M * N>([&](Index k) { totals[k] = Layout::total(packs[k]); });
  return totals;
}

/// Call add(i, j, entry) for each entry of x xᴴ on or above the diagonal.
template <class Layout> [[gnu::flatten]] void upper_gram(const Matrix<Layout> &x, auto add) {
  constexpr Index side = tile<typename Layout::Entry>;
  in_chunks<side>(0, x.rows(), [&]<Index M>(Index i) {
    in_chunks<side>(i, x.rows(), [&]<Index N>(Index j) {
      const auto products = inner_products<M, N>(x, i, x, j, 0);
      unrolled<M * N>([&](Index k) {
        if (i + k / N <= j + k % N) {
          add(i + k / N, j + k % N, conj(products[k]));
        }
      });
    });
  });
}

} // namespace native

// Packs of numbers as wide as the target's registers, and complex numbers made of two packs.
//
// The same arithmetic serves a number and a pack, so that a routine can be written once for both.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstddef>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace native {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr Index pack_bytes = 64, registers = 32;
#elif defined(__AVX2__)
constexpr Index pack_bytes = 32, registers = 16;
#elif defined(__aarch64__)
constexpr Index pack_bytes = 16, registers = 32;
#else
constexpr Index pack_bytes = 16, registers = 16;
#endif

template <class R, Index N> struct VectorOf {
  using type [[gnu::vector_size(N * sizeof(R))]] = R;
};

template <class T> struct Complex {
  T re, im;
};

template <class T> constexpr bool is_complex = false;
template <class T> constexpr bool is_complex<Complex<T>> = true;
template <class T>
concept Number = std::is_arithmetic_v<T>;
template <class T>
concept Lanes = !std::is_class_v<T> && !std::is_pointer_v<T> && requires(T pack) { pack[0]; };
template <class T>
concept RealValued = Number<T> || Lanes<T>;

template <RealValued T> T real(T x) { return x; }
template <RealValued T> T conj(T x) { return x; }
template <RealValued T> T abs2(T x) { return x * x; }
template <class T> T real(Complex<T> z) { return z.re; }
template <class T> Complex<T> conj(Complex<T> z) { return {z.re, -z.im}; }
template <class T> T abs2(Complex<T> z) { return z.re * z.re + z.im * z.im; }

/// The real counterpart of a number or a pack.
template <class T> using Real = decltype(real(T{}));
/// For an entry type E (float, double or a Complex of them): the entries in a pack, and the pack.
template <class E> constexpr Index lanes = pack_bytes / Index{sizeof(Real<E>)};
template <class E> using RealPack = typename VectorOf<Real<E>, lanes<E>>::type;
template <class E>
using Pack = std::conditional_t<is_complex<E>, Complex<RealPack<E>>, RealPack<E>>;
template <class E> using Double = std::conditional_t<is_complex<E>, Complex<double>, double>;

template <class E> constexpr Real<E> epsilon = std::numeric_limits<Real<E>>::epsilon();
/// A sum of squares below this may have lost digits to underflow.
template <class E>
constexpr Real<E> least_square = std::numeric_limits<Real<E>>::min() / epsilon<E>;

template <class T> Complex<T> operator-(Complex<T> z) { return {-z.re, -z.im}; }
template <class T> Complex<T> operator+(Complex<T> a, Complex<T> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class T> Complex<T> operator-(Complex<T> a, Complex<T> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class A, RealValued B> auto operator*(Complex<A> a, B b) {
  return Complex<decltype(a.re * b)>{a.re * b, a.im * b};
}
template <RealValued A, class B> auto operator*(A a, Complex<B> b) { return b * a; }
template <class A, class B> auto operator*(Complex<A> a, Complex<B> b) {
  return Complex<decltype(a.re * b.re)>{a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/// sum += a * b, in an order that lets each product fuse with an addition.
template <class S, class A, class B> void add_product(S &sum, A a, B b) {
  if constexpr (is_complex<A> && is_complex<B>) {
    sum = {(sum.re + a.re * b.re) - a.im * b.im, (sum.im + a.re * b.im) + a.im * b.re};
  } else {
    sum = sum + a * b;
  }
}

/// Turn a real number or pack into a T, which may be complex.
template <class T> T from_real(Real<T> x) {
  if constexpr (is_complex<T>) {
    return {x, Real<T>{}};
  } else {
    return x;
  }
}

/// Change the precision of an entry.
template <class To, class From> To convert(From x) {
  if constexpr (is_complex<To>) {
    return {static_cast<Real<To>>(x.re), static_cast<Real<To>>(x.im)};
  } else {
    return static_cast<To>(x);
  }
}

template <RealValued T> T larger(T a, T b) { return a > b ? a : b; }
template <RealValued T> T magnitude(T x) { return larger(x, -x); }
/// The larger part of a complex number, which unlike its modulus cannot overflow.
template <class T> T magnitude(Complex<T> z) { return larger(magnitude(z.re), magnitude(z.im)); }
template <Number T> bool is_zero(T x) { return x == 0; }
template <Number T> bool is_zero(Complex<T> z) { return z.re == 0 && z.im == 0; }
template <RealValued T> T with_sign_of(T size, T sign) { return sign < 0 ? -size : size; }

template <Lanes T> constexpr Index lanes_of = sizeof(T) / sizeof(T{}[0]);

template <Number T> T root(T x) { return std::sqrt(x); }
template <Lanes T> T root(T x) {
  // Compilers do not reliably turn the loop below into the one instruction.
  [[maybe_unused]] constexpr bool is_double = sizeof(x[0]) == sizeof(double);
#if defined(__AVX512F__)
  if constexpr (is_double) {
    return _mm512_maskz_sqrt_pd(0xFF, x);
  } else {
    return _mm512_maskz_sqrt_ps(0xFFFF, x);
  }
#elif defined(__AVX2__)
  if constexpr (is_double) {
    return _mm256_sqrt_pd(x);
  } else {
    return _mm256_sqrt_ps(x);
  }
#else
  for (Index l = 0; l < lanes_of<T>; ++l) {
    x[l] = std::sqrt(x[l]);
  }
  return x;
#endif
}

/// Return 1 / √x to about one rounding, for a normal x.
template <RealValued T> T inverse_root(T x) {
#ifdef __AVX512F__
  // Newton's steps from the processor's guess take half the time of a root and a division.
  if constexpr (Lanes<T>) {
    const auto improved = [x](T r) { return r + r / 2 * (1 - x * r * r); };
    if constexpr (sizeof(x[0]) == sizeof(double)) {
      return improved(improved(_mm512_maskz_rsqrt14_pd(0xFF, x)));
    } else {
      return improved(_mm512_maskz_rsqrt14_ps(0xFFFF, x));
    }
  }
#endif
  return 1 / root(x);
}

/// Take N lanes of a and b laid end to end: the first, and then one at every step.
template <int N, int first, int step, Lanes T> auto slice(T a, T b) {
  return [&]<int... L>(std::integer_sequence<int, L...>) {
    return __builtin_shufflevector(a, b, (first + L * step)...);
  }(std::make_integer_sequence<int, N>{});
}

/// Take lanes of a and b in turn, from half 0 or half 1 of each.
template <int half, Lanes T> T interleave(T a, T b) {
  return [&]<int... L>(std::integer_sequence<int, L...>) {
    return __builtin_shufflevector(a, b, (L / 2 + (half + L % 2 * 2) * lanes_of<T> / 2)...);
  }(std::make_integer_sequence<int, lanes_of<T>>{});
}

/// Combine the lanes of a pack in a balanced tree.
template <Lanes T, class Combine> auto fold_lanes(T x, Combine combine) {
  constexpr int half = lanes_of<T> / 2;
  if constexpr (half == 1) {
    return combine(x[0], x[1]);
  } else {
    return fold_lanes(combine(slice<half, 0, 1>(x, x), slice<half, half, 1>(x, x)), combine);
  }
}

template <Lanes T> auto lane_sum(T x) {
  return fold_lanes(x, [](auto a, auto b) { return a + b; });
}
template <class T> auto lane_sum(Complex<T> z) {
  return Complex<decltype(lane_sum(z.re))>{lane_sum(z.re), lane_sum(z.im)};
}
template <Number T> T lane_max(T x) { return x; }
template <Lanes T> auto lane_max(T x) {
  return fold_lanes(x, [](auto a, auto b) { return larger(a, b); });
}
inline bool any(bool flag) { return flag; }
template <Lanes T> bool any(T mask) {
  return fold_lanes(mask, [](auto a, auto b) { return a | b; }) != 0;
}

template <Number T> T lane(T x, Index /*l*/) { return x; }
template <Lanes T> auto lane(const T &pack, Index l) { return pack[l]; }
template <class T> auto lane(const Complex<T> &pack, Index l) {
  return Complex<decltype(lane(pack.re, l))>{lane(pack.re, l), lane(pack.im, l)};
}
template <Number T> void set_lane(T &x, Index /*l*/, T value) { x = value; }
template <Lanes T, Number R> void set_lane(T &pack, Index l, R value) { pack[l] = value; }
template <class T, class R> void set_lane(Complex<T> &pack, Index l, Complex<R> value) {
  set_lane(pack.re, l, value.re);
  set_lane(pack.im, l, value.im);
}

/// Call body(i) for i below N, with no loop left, so that arrays indexed by i stay in registers.
template <Index N, class Body> [[gnu::always_inline]] inline void unrolled(Body body) {
#ifndef TRRING_SANITIZE // Checks on every copy of the body would take minutes to compile.
#pragma GCC unroll 32
#endif
  for (Index i = 0; i < N; ++i) {
    body(i);
  }
}

/// Transpose a square of packs in registers.
template <Lanes T, std::size_t N>
[[gnu::always_inline]] inline void transpose(std::array<T, N> &x) {
  constexpr int n = N;
#pragma GCC unroll 4
  for (int round = 1; round < n; round *= 2) {
    const auto old = x;
    unrolled<n / 2>([&](Index i) {
      x[2 * i] = interleave<0>(old[i], old[i + N / 2]);
      x[2 * i + 1] = interleave<1>(old[i], old[i + N / 2]);
    });
  }
}

/// Cover [begin, end) by calls of body<N>(start), with smaller powers of two for what is left over.
template <Index N, class Body> void in_chunks(Index begin, Index end, Body body) {
  for (; begin + N <= end; begin += N) {
    body.template operator()<N>(begin);
  }
  if constexpr (N > 1) {
    in_chunks<std::bit_floor(std::size_t{N - 1})>(begin, end, body);
  }
}

/// While this lives, results below the normal range become zero. Each would otherwise cost some
/// processors a hundred cycles. It is for normalized matrices, to whose rounding they add nothing.
#ifdef __SSE2__
class FlushToZero {
public:
  FlushToZero() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON); }
  FlushToZero(const FlushToZero &) = delete;
  FlushToZero &operator=(const FlushToZero &) = delete;
  ~FlushToZero() { _mm_setcsr(before_); }

private:
  unsigned before_ = _mm_getcsr();
};
#else
struct [[maybe_unused]] FlushToZero {};
#endif

constexpr Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }

} // namespace native

// Complex numbers and rotations on lanes.
#pragma once

#include "lanes.h"

namespace pfjax::PFJAX_ISA {

template <class S>
struct Complex {
  S re, im;
};

template <class S>
PFJAX_INLINE void operator+=(Complex<S>& a, const Complex<S>& b) {
  a.re += b.re;
  a.im += b.im;
}

// sum += y v, where y may be the same for all lanes.
template <class S, class Y>
PFJAX_INLINE void add_product(Complex<S>& sum, const Complex<Y>& y, const Complex<S>& v) {
  sum = {sum.re + y.re * v.re - y.im * v.im, sum.im + y.re * v.im + y.im * v.re};
}

template <class S, class Y>
PFJAX_INLINE Complex<S> product(const Complex<Y>& y, const Complex<S>& v) {
  return {y.re * v.re - y.im * v.im, y.re * v.im + y.im * v.re};
}

// v conj(i)
template <class S>
PFJAX_INLINE Complex<S> power(const Complex<S>& v, const Complex<S>& i) {
  return {v.re * i.re + v.im * i.im, v.im * i.re - v.re * i.im};
}

template <class S>
PFJAX_INLINE S squared(const Complex<S>& v) {
  return v.re * v.re + v.im * v.im;
}

// The same angle between -pi and pi.
template <class S>
PFJAX_INLINE S wrap(S angle) {
  using T = Number<S>;
  // Adding this leaves no bits for the fraction, and so rounds to a whole number.
  constexpr T kRounder = sizeof(T) == 8 ? 0x1.8p52 : 0x1.8p23;
  const S turns = (angle * T(0.5 / M_PI) + kRounder) - kRounder;
  return angle - turns * T(2 * M_PI);
}

constexpr double taylor_coefficient(int order) {
  double factorial = 1;
  for (int k = 2; k <= order; ++k) factorial *= k;
  return (order / 2 % 2 ? -1 : 1) / factorial;
}

template <int kOrder, int kLast, class S>
PFJAX_INLINE S taylor_series(S square) {
  constexpr Number<S> kCoefficient = taylor_coefficient(kOrder);
  if constexpr (kOrder + 2 > kLast) {
    return kCoefficient;
  } else {
    return taylor_series<kOrder + 2, kLast>(square) * square + kCoefficient;
  }
}

// exp(j angle) - 1, which keeps its precision for small angles. It goes by the half angle, for
// which Taylor's series reach the rounding error with no choice of quadrant.
template <class S>
PFJAX_INLINE Complex<S> rotation_less_one(S angle) {
  using T = Number<S>;
  constexpr int kLast = sizeof(T) == 8 ? 21 : 12;
  const S half = wrap(angle) * T(0.5);
  const S sine = half * taylor_series<1, kLast>(half * half);
  const S cosine = taylor_series<0, kLast>(half * half);
  const S twice = sine + sine;
  return {-twice * sine, twice * cosine};
}

// The same to fourth order, which is enough for a correction that the next one corrects.
template <class S>
PFJAX_INLINE Complex<S> small_rotation_less_one(S angle) {
  using T = Number<S>;
  const S square = angle * angle;
  return {square * (square * T(1.0 / 24) - T(0.5)), angle - angle * square * T(1.0 / 6)};
}

template <class S>
PFJAX_INLINE Complex<S> from_polar(S length, S angle) {
  const Complex<S> rotation = rotation_less_one(angle);
  return {length + length * rotation.re, length * rotation.im};
}

}  // namespace pfjax::PFJAX_ISA

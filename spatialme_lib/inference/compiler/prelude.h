/* What generated models may call, beside the C standard library. */
#include <math.h>
#include <stdint.h>

/* glibc has vector versions of these, but declares them only under -ffast-math, which would
   also assume away the infinities that mark an impossible point. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#if __GLIBC_PREREQ(2, 22)
__attribute__((simd("notinbranch"))) double exp(double);
__attribute__((simd("notinbranch"))) double log(double);
#endif
#if __GLIBC_PREREQ(2, 35)
__attribute__((simd("notinbranch"))) double log1p(double);
#endif
#endif

static inline double sigmoid(double x) {
  double small = exp(-fabs(x));
  return (x < 0 ? small : 1) / (1 + small);
}

static inline double softplus(double x) { return (x > 0 ? x : 0) + log1p(exp(-fabs(x))); }

/* For x > 0: the recurrence up to 10, then the asymptotic series. */
static inline double digamma(double x) {
  double total = 0;
  if (!(x > 0)) return NAN;
  for (; x < 10; x++) total -= 1 / x;
  double s = 1 / (x * x);
  double series = 1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132)));
  return total + log(x) - 0.5 / x - s * series;
}

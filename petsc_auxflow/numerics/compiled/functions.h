/* NumPy's functions, under its names and with its rules for NaN, on L points at once. */

/* glibc has these for vectors, but says so only under -ffast-math, which would lose NaN. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORS __attribute__((simd("notinbranch")))
#if __GLIBC_MINOR__ >= 22
VECTORS double pow(double, double), exp(double), log(double);
#endif
#if __GLIBC_MINOR__ >= 35
VECTORS double tanh(double), sinh(double), asinh(double), atan(double), erf(double);
#endif
#endif

#define LANEWISE(result) \
  double x[L], y[L], z[L]; \
  memcpy(x, &a, sizeof a), memcpy(y, &b, sizeof b); \
  _Pragma("omp simd simdlen(8)") EACH(l, L) z[l] = result; \
  memcpy(&a, z, sizeof a); \
  return a;
#define UNARY(name, f) static inline V v_##name(V a) { V b = a; LANEWISE(f(x[l])) }
UNARY(sqrt, sqrt) UNARY(exp, exp) UNARY(log, log) UNARY(erf, erf)
UNARY(sin, sin) UNARY(cos, cos) UNARY(tan, tan) UNARY(sinh, sinh) UNARY(cosh, cosh)
UNARY(tanh, tanh) UNARY(arcsin, asin) UNARY(arccos, acos) UNARY(arctan, atan)
static inline V v_arctan2(V a, V b) { LANEWISE(atan2(x[l], y[l])) }

/* An exponent is a Constant as a rule, and often one of these. */
APART V v_power(V a, V b) {
  if (!any(b != b[0])) {
    if (b[0] == 1) return a;
    if (b[0] == 2) return a * a;
    if (b[0] == -1) return 1 / a;
    if (b[0] == 0.5) return v_sqrt(a);
    if (b[0] == -0.5) return 1 / v_sqrt(a);
  }
  LANEWISE(pow(x[l], y[l]))
}

INLINE V v_maximum(V a, V b) { return choose((a >= b) | (a != a), a, b); }
INLINE V v_minimum(V a, V b) { return choose((a <= b) | (a != a), a, b); }
INLINE V v_fmax(V a, V b) { return choose((a >= b) | (b != b), a, b); }
INLINE V v_fmin(V a, V b) { return choose((a <= b) | (b != b), a, b); }
INLINE V v_copysign(V a, V b) { return (V)((M)v_absolute(a) | ((M)b & (M)all(-0.0))); }
INLINE M v_isfinite(V a) { return v_absolute(a) < INFINITY; }

INLINE V v_hypot(V a, V b) {
  a = v_absolute(a), b = v_absolute(b);
  V large = v_maximum(a, b), ratio = v_minimum(a, b) / large;
  return choose((large > 0) & (large < INFINITY), large * v_sqrt(1 + ratio * ratio), large);
}

/* Mark the lanes that hold a point. */
INLINE M present(long count) {
  M lane;
  UNROLLED(l, L) lane[l] = l;
  return lane < count;
}

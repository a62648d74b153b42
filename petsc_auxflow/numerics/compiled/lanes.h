/* What every kernel begins with: a V holds L numbers, one for each of L points or cells. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define L 8
#elif defined(__AVX__)
#define L 4
#else
#define L 2
#endif

typedef double V __attribute__((vector_size(8 * L)));
typedef long M __attribute__((vector_size(8 * L))); /* a mask, as a comparison gives it */

#define EXPORT
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define EACH(i, n) for (long i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

INLINE V all(double a) { return a - (V){0}; }
INLINE V choose(M which, V a, V b) { return (V)((which & (M)a) | (~which & (M)b)); }

INLINE long any(M which) {
  long found = 0;
  UNROLLED(l, L) found |= which[l];
  return found;
}

/* At the end of an array there are fewer than L numbers. The last stands in for the others. */
APART V load_some(const double *from, long count) {
  V a;
  EACH(l, L) a[l] = from[l < count ? l : count - 1];
  return a;
}

APART void store_some(double *to, V a, long count) { memcpy(to, &a, 8 * count); }

INLINE V load(const double *from, long count) {
  V a;
  if (count < L) return load_some(from, count);
  memcpy(&a, from, sizeof a);
  return a;
}

INLINE void store(double *to, V a, long count) {
  if (count < L) store_some(to, a, count);
  else memcpy(to, &a, sizeof a);
}

INLINE V v_absolute(V a) { return (V)((M)a & ~(M)all(-0.0)); }

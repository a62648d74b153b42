/* The work on one viscous term, for L cells at once.

   The cells have D dimensions and G nodes of geometry, and AFFINE says that J is constant in each.
   The field has W components on N nodes. Its atoms are its value, numbered 0, and its derivatives
   1 to D, of which the strain needs those from FIRST to LAST. STRAIN(X) lists the terms X(j, i, a, p):
   component i of S in all holds atom p of component a of the field, times factors[j]. */

#define ATOMS(p) _Pragma("GCC unroll 4") for (int p = FIRST; p <= LAST; p++)
#define CELLS(c) for (long c = 0, count; (count = size - c < L ? size - c : L) > 0; c += L)
#define BASIS(q, r, n) basis[((q) * (D + 1) + (r)) * N + (n)]

/* Entry `at` of each cell's row in an array. Lanes beyond the last cell repeat it. */
#define ROW(width, at) ((c + (l < count ? l : count - 1)) * (width) + (at))
#define GATHER(result, value) { V x; UNROLLED(l, L) x[l] = value; result = x; }

typedef struct {
  V corners[G][D], volume, inverse[D + 1][D + 1]; /* atom p = Σ inverse[r][p] reference atom r */
} Map;

INLINE V at_points(const double *values, long c, long count, long Q, long q) {
  V a;
  if (Q == 1) return load(values + c, count);
  GATHER(a, values[ROW(Q, q)])
  return a;
}

INLINE void to_points(double *values, V a, long c, long count, long Q, long q) {
  if (Q == 1) store(values + c, a, count);
  else EACH(l, count) values[(c + l) * Q + q] = a[l];
}

/* Move a map to point q of the cells from c on. */
INLINE void move(Map *map, long c, long count, long q, const int *corners, const double *places,
                 long stride, const double *shapes) {
  if (q == 0) EACH(n, G) UNROLLED(d, D) GATHER(map->corners[n][d], places[corners[ROW(G, n)] * stride + d])
  if (q > 0 && AFFINE) return;
  V J[3][3] = {0}, minor[3][3];
  for (int d = D; d < 3; d++) J[d][d] = all(1);
  EACH(n, G) UNROLLED(d, D) UNROLLED(r, D) J[d][r] += map->corners[n][d] * shapes[(q * D + r) * G + n];
  UNROLLED(d, D) UNROLLED(r, D) {
    const int a = (d + 1) % 3, b = (d + 2) % 3, s = (r + 1) % 3, t = (r + 2) % 3;
    minor[d][r] = D == 2 ? J[1 - d][1 - r] * (d == r ? 1. : -1.) : J[a][s] * J[b][t] - J[a][t] * J[b][s];
  }
  V determinant = {0};
  UNROLLED(r, D) determinant += J[0][r] * minor[0][r];
  const V reciprocal = 1 / determinant;
  UNROLLED(d, D) UNROLLED(r, D) map->inverse[r + 1][d + 1] = minor[d][r] * reciprocal;
  map->inverse[0][0] = all(1), map->volume = v_absolute(determinant);
}
#define MOVE move(&map, c, count, q, corners, places, stride, shapes)
#define COUPLED(r, p) ((r == 0) == (p == 0))

/* Set e to the strain at a point, from the values on the cells' nodes. */
INLINE void strain_at(V e[S], const V local[N][W], const Map *map, long q, const double *basis, const double *factors) {
  V reference[W][D + 1] = {0}, atom[W][D + 1] = {0};
  EACH(n, N) UNROLLED(a, W) ATOMS(r) reference[a][r] += local[n][a] * BASIS(q, r, n);
  UNROLLED(a, W) ATOMS(p) ATOMS(r) if (COUPLED(r, p)) atom[a][p] += map->inverse[r][p] * reference[a][r];
#define ADD_ATOM(j, i, a, p) e[i] += factors[j] * atom[a][p];
  STRAIN(ADD_ATOM)
}

/* Write the strain of u and its square at every point. If they are wanted, write the strain of an
   increment and the weights too. */
EXPORT void strain(long size, long Q, const int *nodes, const int *corners, const double *places, long stride, const double *shapes, const double *basis, const double *rule, const double *factors, const double *u, double *g, double *square, long moves, const double *du, double *dg, long weighs, double *weights) {
  Map map;
  CELLS(c) {
    V local[N][W], change[N][W];
    EACH(n, N) UNROLLED(a, W) GATHER(local[n][a], u[(long)nodes[ROW(N, n)] * W + a])
    if (moves) EACH(n, N) UNROLLED(a, W) GATHER(change[n][a], du[(long)nodes[ROW(N, n)] * W + a])
    EACH(q, Q) {
      MOVE;
      V e[S] = {0}, de[S] = {0}, sum = {0};
      strain_at(e, local, &map, q, basis, factors);
      UNROLLED(i, S) to_points(g + i * size * Q, e[i], c, count, Q, q), sum += e[i] * e[i];
      to_points(square, sum, c, count, Q, q);
      if (weighs) to_points(weights, map.volume * rule[q], c, count, Q, q);
      if (!moves) continue;
      strain_at(de, change, &map, q, basis, factors);
      UNROLLED(i, S) to_points(dg + i * size * Q, de[i], c, count, Q, q);
    }
  }
}

/* Add ∫ σ:Dφ to f. The rows of σ are `apart` numbers apart. */
EXPORT void forces(long size, long Q, const int *nodes, const int *corners, const double *places, long stride, const double *shapes, const double *basis, const double *rule, const double *factors, const double *sigma, long apart, double *f) {
  Map map;
  CELLS(c) {
    V local[N][W] = {0};
    EACH(q, Q) {
      MOVE;
      V stress[S], atom[W][D + 1] = {0}, reference[W][D + 1] = {0};
      UNROLLED(i, S) stress[i] = at_points(sigma + i * apart, c, count, Q, q) * (map.volume * rule[q]);
#define ADD_STRESS(j, i, a, p) atom[a][p] += factors[j] * stress[i];
      STRAIN(ADD_STRESS)
      UNROLLED(a, W) ATOMS(r) ATOMS(p) if (COUPLED(r, p)) reference[a][r] += map.inverse[r][p] * atom[a][p];
      EACH(n, N) UNROLLED(a, W) ATOMS(r) local[n][a] += reference[a][r] * BASIS(q, r, n);
    }
    EACH(l, count) EACH(n, N) UNROLLED(a, W) f[(long)nodes[(c + l) * N + n] * W + a] += local[n][a][l];
  }
}

/* The tangent at a point, between the reference atoms, and that times a basis function's. */
typedef struct { V tangent[W][D + 1][W][D + 1], column[W][W][D + 1]; } Point;

/* Add ∫ m Dφ:Dψ + k (g:Dφ)(g:Dψ) to the blocks of the pairs of nodes n ≤ o of each cell. Each block
   stands for its transpose too, so one with n = o gets half. Tell whether there was room to work. */
EXPORT int blocks(long size, long Q, const int *nodes, const int *corners, const double *places, long stride, const double *shapes, const double *basis, const double *rule, const double *factors, double sign, const double *m, const double *k, const double *g, long apart, const int *slots, double *values) {
  Map map;
  Point *const points = aligned_alloc(sizeof(V), Q * sizeof(Point));
  if (!points) return 0;
  CELLS(c) {
    EACH(q, Q) {
      MOVE;
      const V w = map.volume * (sign * rule[q]);
      const V wm = w * at_points(m, c, count, Q, q), wk = w * at_points(k, c, count, Q, q);
      V B[S][W][D + 1] = {0}, along[W][D + 1] = {0};
      int holds[S][W] = {0};
#define ADD_ROW(j, i, a, p) holds[i][a] = 1; ATOMS(r) if (COUPLED(r, p)) B[i][a][r] += factors[j] * map.inverse[r][p];
      STRAIN(ADD_ROW)
      UNROLLED(i, S) {
        const V axis = at_points(g + i * apart, c, count, Q, q);
        UNROLLED(a, W) if (holds[i][a]) ATOMS(r) along[a][r] += axis * B[i][a][r];
      }
      UNROLLED(a, W) UNROLLED(b, W) if (a <= b) ATOMS(r) ATOMS(s) if (a < b || r <= s) {
        V sum = {0};
        UNROLLED(i, S) if (holds[i][a] && holds[i][b]) sum += B[i][a][r] * B[i][b][s];
        points[q].tangent[a][r][b][s] = points[q].tangent[b][s][a][r] = wm * sum + wk * along[a][r] * along[b][s];
      }
    }
    for (long o = 0, pair = 0; o < N; o++) {
      EACH(q, Q) UNROLLED(a, W) UNROLLED(b, W) ATOMS(r) {
        V sum = {0};
        ATOMS(s) sum += points[q].tangent[a][r][b][s] * BASIS(q, s, o);
        points[q].column[a][b][r] = sum;
      }
      for (long n = 0; n <= o; n++, pair++) {
        V block[W][W] = {0};
        EACH(q, Q) ATOMS(r) UNROLLED(a, W) UNROLLED(b, W) block[a][b] += points[q].column[a][b][r] * BASIS(q, r, n);
        double lanes[W * W][L];
        UNROLLED(a, W) UNROLLED(b, W) store(lanes[a * W + b], block[a][b] * (n == o ? 0.5 : 1), L);
        EACH(l, count) {
          double *const to = values + (long)slots[(c + l) * (N * (N + 1) / 2) + pair] * W * W;
          UNROLLED(e, W * W) to[e] += lanes[e][l];
        }
      }
    }
  }
  free(points);
  return 1;
}

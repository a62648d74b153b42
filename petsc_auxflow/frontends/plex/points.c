/* Call a user's pointwise functions with gradients of our own, inside PETSc's loops and outside.

   A flux is f1(G) = mu(G:QG) QG + rest(G), with Q = LᵀL and a rest that is affine in the gradient G
   of one field. points.py has the same structures, and defines INT and the limits. */

#define AT_REST 1e-100 /* a strain rate that is lost beside any other, and whose square floats hold */
#define ASIDE 1e-2     /* a share of G that moves a rigid rotation off rest, and a steep law little */
#define LOST 1e-11     /* a share of a stress that round-off may have made of it */
#define RESOLVED 1e-6  /* a stress below this share of what is added to it has too few digits left */
#define STEP 1e-5      /* that of a slope: its error and its round-off both leave five digits */

#define BEFORE INT dim, INT fields, INT others, const INT *u_at, const INT *ux_at, const double *u, const double *u_t, const double *u_x, const INT *a_at, const INT *ax_at, const double *a, const double *a_t, const double *a_x, double t
#define AFTER const double *x, INT count, const double *constants, double *out
#define FIRST(p) p->dim, p->fields, p->others, p->u_at, p->ux_at, p->u, p->u_t, p->u_x, p->a_at, p->ax_at, p->a, p->a_t, p->a_x, p->t
#define POINT(shift) (Point){dim, fields, others, count, u_at, ux_at, a_at, ax_at, u, u_t, a, a_t, a_x, x, constants, (double *)u_x, t, shift}

typedef struct {
  long dim, fields, others, count;
  const INT *u_at, *ux_at, *a_at, *ax_at;
  const double *u, *u_t, *a, *a_t, *a_x, *x, *constants;
  double *u_x, t, shift;
} Point;

typedef struct { long count, is_jacobian, outputs; void *each[MOST_FUNCTIONS]; } Functions;

/* The law is read along one component of G, the probe. Beyond its reach it goes on as a power. */
typedef struct { Functions flux; long field, rows, probe; double reach, scale, strain[WIDEST * WIDEST]; } Law;

/* A row for each point: u_x, u, u_t, a, a_x, x, the cell's volume, and the probe's flux at rest. */
typedef struct {
  double *rows;
  long size, width, gradient, values, room, has_rate;
  Point like;
  INT offsets[4][MOST_FIELDS + 1];
  double constants[MOST_CONSTANTS + 3];
} Arguments;

enum { OWN_FLUX, REST, TANGENT, COUPLING, LAGGED_COUPLING, PRECONDITIONER };
typedef struct { Functions own; long kind, calls, points; Law *law; Arguments *record; double *m, *k, *g, *c; } Hook;

static void call(const Functions *f, const Point *p, double *out) {
  EACH(i, f->count)
    if (f->is_jacobian) ((void (*)(BEFORE, double, AFTER))f->each[i])(FIRST(p), p->shift, p->x, p->count, p->constants, out);
    else ((void (*)(BEFORE, AFTER))f->each[i])(FIRST(p), p->x, p->count, p->constants, out);
}

static double *gradient(const Law *law, const Point *p) { return p->u_x + p->ux_at[law->field]; }

/* Evaluate at G + h e, where e is the probe, and a G of NULL is zero. */
static void call_at(const Law *law, const Functions *f, const Point *p, const double *G, double h, double *out) {
  const long n = law->flux.outputs;
  double own[WIDEST], room[f->outputs + SPARE], *place = gradient(law, p);
  EACH(j, n) own[j] = place[j], place[j] = G ? G[j] : 0;
  place[law->probe] += h;
  EACH(j, f->outputs) room[j] = 0;
  call(f, p, room);
  EACH(j, f->outputs) out[j] = room[j];
  EACH(j, n) place[j] = own[j];
}

static double probed(const Law *law, const Point *p, double h) {
  double out[WIDEST];
  call_at(law, &law->flux, p, NULL, h, out);
  return out[law->probe];
}

static double offset_at(const Law *law, const Point *p) { return (probed(law, p, AT_REST) + probed(law, p, -AT_REST)) / 2; }

/* Return T(t) = mu(t²) t. */
static double stress(const Law *law, const Point *p, double offset, double t) {
  double unit = 0;
  EACH(i, law->rows) unit += pow(law->strain[i * WIDEST + law->probe], 2);
  return (probed(law, p, t / sqrt(unit)) - offset) / sqrt(unit);
}

static double largest(const double *a, long n) {
  double size = 0;
  EACH(j, n) if (!(fabs(a[j]) <= size)) size = fabs(a[j]);
  return size;
}

/* Set out to rest(G + h e), and return the size of the viscous flux that has been taken off. */
static double rest_at(const Law *law, const Point *p, double offset, const double *G, double h, double *out) {
  const long n = law->flux.outputs;
  double viscous[WIDEST] = {0}, q = 0;
  EACH(i, law->rows) {
    const double *row = law->strain + i * WIDEST;
    double g = row[law->probe] * h;
    if (G) EACH(j, n) g += row[j] * G[j];
    EACH(j, n) viscous[j] += row[j] * g;
    q += g * g;
  }
  const double mu = stress(law, p, offset, sqrt(q)) / sqrt(q), size = fabs(mu) * largest(viscous, n);
  call_at(law, &law->flux, p, G, h, out);
  EACH(j, n) if (fabs(out[j] -= mu * viscous[j]) <= LOST * size) out[j] = 0;
  return size;
}

/* As it is affine, the rest is the mean of its values to either side, where no law is 0/0. */
static void rest(const Law *law, const Point *p, const double *G, double *out) {
  const long n = law->flux.outputs;
  const double offset = offset_at(law, p), h = (G ? ASIDE * largest(G, n) : 0) + AT_REST;
  double other[WIDEST];
  rest_at(law, p, offset, G, h, out), rest_at(law, p, offset, G, -h, other);
  EACH(j, n) out[j] = (out[j] + other[j]) / 2;
  if (G && !isfinite(largest(out, n))) rest(law, p, NULL, out); /* the law has overflowed */
}

/* Write the rest's derivative in PETSc's order, and add m Q + k (Lᵀg)(Lᵀg)ᵀ if those are given. */
static void tangent(const Hook *hook, const Point *p, long at, double *out) {
  const Law *law = hook->law;
  const long n = law->flux.outputs, dim = p->dim;
  const double offset = offset_at(law, p), h = law->scale;
  double base[WIDEST], moved[WIDEST], G[WIDEST] = {0}, along[WIDEST] = {0};
  const double size = rest_at(law, p, offset, NULL, h, base) + largest(base, n);
  if (hook->m) EACH(r, law->rows) EACH(j, n) along[j] += law->strain[r * WIDEST + j] * hook->g[r * hook->points + at];
  EACH(j, n) {
    G[j] = h / 2;
    const double noise = LOST * (size + rest_at(law, p, offset, G, h, moved));
    EACH(i, n) {
      double entry = fabs(moved[i] - base[i]) > noise ? (moved[i] - base[i]) / G[j] : 0;
      if (hook->m) entry += hook->k[at] * along[i] * along[j];
      if (hook->m) EACH(r, law->rows) entry += hook->m[at] * law->strain[r * WIDEST + i] * law->strain[r * WIDEST + j];
      out[((i / dim * (n / dim) + j / dim) * dim + i % dim) * dim + j % dim] = entry;
    }
    G[j] = 0;
  }
}

/* The derivative of the flux by anything else, off rest. Without G it lacks that of the viscosity. */
static void coupling(const Hook *hook, const Point *p, const double *G, double *out) {
  const double h = (G ? LOST * largest(G, hook->law->flux.outputs) : 0) + AT_REST;
  double other[hook->own.outputs];
  call_at(hook->law, &hook->own, p, G, h, out), call_at(hook->law, &hook->own, p, G, -h, other);
  EACH(j, hook->own.outputs) out[j] = (out[j] + other[j]) / 2;
}

static void note(Arguments *r, const Law *law, const Point *p) {
  const long values = p->u_at[p->fields], slopes = p->ux_at[p->fields];
  const long others = p->others ? p->a_at[p->others] : 0, theirs = p->others ? p->ax_at[p->others] : 0;
  if (r->size < 0 || p->fields > MOST_FIELDS || p->others > MOST_FIELDS || p->count > MOST_CONSTANTS) { r->size = -1; return; }
  if (!r->size) {
    const INT *offsets[] = {p->u_at, p->ux_at, p->a_at, p->ax_at};
    r->like = *p, r->has_rate = !!p->u_t, r->gradient = p->ux_at[law->field], r->values = slopes;
    r->width = slopes + 2 * values + others + theirs + p->dim + 2;
    EACH(i, p->others ? 4 : 2) memcpy(r->offsets[i], offsets[i], sizeof(INT) * (1 + (i < 2 ? p->fields : p->others)));
    memcpy(r->constants, p->constants, 8 * (p->count + 3));
  }
  if (r->size == r->room) {
    double *rows = realloc(r->rows, 8 * r->width * (r->room = 2 * r->room + 1024));
    if (!rows) { r->size = -1; return; }
    r->rows = rows;
  }
  double *row = r->rows + r->width * r->size++;
  const double *parts[] = {p->u_x, p->u, p->u_t ? p->u_t : p->u, p->a, p->a_x, p->x, p->constants + p->count + 2};
  const long sizes[] = {slopes, values, values, others, theirs, p->dim, 1};
  EACH(i, 7) EACH(j, sizes[i]) *row++ = parts[i] ? parts[i][j] : 0;
  *row = law->rows ? offset_at(law, p) : 0;
}

static Point recalled(Arguments *r, long at) {
  Point p = r->like;
  double *row = r->rows + r->width * at;
  p.u_at = r->offsets[0], p.ux_at = r->offsets[1], p.constants = r->constants;
  p.u_x = row, p.u = row + r->values, p.x = row + r->width - 2 - p.dim;
  p.u_t = r->has_rate ? p.u + p.u_at[p.fields] : NULL;
  if (p.others) {
    p.a_at = r->offsets[2], p.ax_at = r->offsets[3];
    p.a = p.u + 2 * p.u_at[p.fields], p.a_x = p.a + p.a_at[p.others];
  }
  r->constants[p.count + 2] = row[r->width - 2];
  return p;
}

/* PETSc passes no context to a pointwise function, so each hook needs a function of its own. */
static Hook *hooks[HOOKS];

APART void run(Hook *hook, const Point *p, double *out) {
  const Law *law = hook->law;
  const long at = hook->points ? hook->calls % hook->points : 0;
  double G[WIDEST];
  hook->calls++;
  EACH(j, law->flux.outputs) G[j] = gradient(law, p)[j];
  if (hook->record) note(hook->record, law, p);
  if (hook->kind == OWN_FLUX || (hook->kind == PRECONDITIONER && !hook->c)) call(&hook->own, p, out);
  else if (hook->kind == REST) rest(law, p, G, out);
  else if (hook->kind == TANGENT) tangent(hook, p, at, out);
  else if (hook->kind == PRECONDITIONER) call_at(law, &hook->own, p, NULL, hook->c[at], out);
  else coupling(hook, p, hook->kind == COUPLING ? G : NULL, out);
}

#define EIGHT(X, i) X(i##0) X(i##1) X(i##2) X(i##3) X(i##4) X(i##5) X(i##6) X(i##7)
#define EVERY(X) EIGHT(X, 000) EIGHT(X, 001) EIGHT(X, 002) EIGHT(X, 003) EIGHT(X, 004) EIGHT(X, 005) EIGHT(X, 006) EIGHT(X, 007) \
                 EIGHT(X, 010) EIGHT(X, 011) EIGHT(X, 012) EIGHT(X, 013) EIGHT(X, 014) EIGHT(X, 015) EIGHT(X, 016) EIGHT(X, 017)
#define DEFINE(i) static void flux_##i(BEFORE, AFTER) { run(hooks[i], &POINT(0), out); } \
                  static void jacobian_##i(BEFORE, double shift, AFTER) { run(hooks[i], &POINT(shift), out); }
#define LIST(i) {flux_##i, jacobian_##i},
EVERY(DEFINE)
static void *const stand_ins[HOOKS][2] = {EVERY(LIST)};
static void idle(void) {}

/* Return the function that runs a hook, or without one a function that does nothing. */
EXPORT size_t stand_in(long slot, size_t hook) {
  if (!hook) return (size_t)idle;
  hooks[slot] = (Hook *)hook;
  return (size_t)stand_ins[slot][hooks[slot]->own.is_jacobian];
}

EXPORT long record_size(void) { return sizeof(Arguments); }

/* Move the rows into an array. */
EXPORT void keep(size_t record, double *rows) {
  Arguments *r = (Arguments *)record;
  if (r->size > 0) memcpy(rows, r->rows, 8 * r->size * r->width);
  free(r->rows), r->rows = rows;
}

/* Evaluate the flux, or else the rest, at some points and gradients. */
EXPORT void fluxes(size_t given, size_t record, long is_rest, long count, const long *at, const double *G, double *out) {
  const Law *law = (Law *)given;
  const long n = law->flux.outputs;
  EACH(i, count) {
    const Point p = recalled((Arguments *)record, at[i]);
    if (is_rest) rest_at(law, &p, offset_at(law, &p), G + i * n, 0, out + i * n);
    else call_at(law, &law->flux, &p, G + i * n, 0, out + i * n);
  }
}

/* Write mu(c) and, if that is wanted, d log mu / d log c. */
EXPORT void viscosities(size_t given, size_t record, long count, const double *at, const double *c, double *mu, long slopes, double *power) {
  const Law *law = (Law *)given;
  Arguments *r = (Arguments *)record;
  EACH(i, count) {
    const Point p = recalled(r, at[i]);
    const double t = sqrt(c[i]), offset = p.u_x[r->width - 1];
    double s = fmin(t, law->reach), T = stress(law, &p, offset, s), index = 0;
    while (fabs(T) < RESOLVED * fabs(offset) && s < law->reach) T = stress(law, &p, offset, s = fmin(s / sqrt(RESOLVED), law->reach));
    if (T && (slopes || s != t)) index = log(stress(law, &p, offset, s * (1 + STEP)) / T) / log1p(STEP) - 1;
    mu[i] = s == t ? T / s : T / s * pow(t / s, index);
    if (slopes) power[i] = index / 2;
  }
}

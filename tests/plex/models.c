/* DMPlex programs that know nothing of AuxFlow. Options choose the features.

   Field 0 has the flux  E w(x) a exp(β v) (ε² + q)^(p/2 - 1) Du + λ div u I + b x,  where v is u itself
   or field 1. That is a pressure, a temperature or absent. It prints a line of numbers. */
#include <petscdmplex.h>
#include <petscds.h>
#include <petscts.h>

#define POINT PetscInt dim, PetscInt Nf, PetscInt NfAux, const PetscInt uOff[], const PetscInt uOff_x[], const PetscScalar u[], \
  const PetscScalar u_t[], const PetscScalar u_x[], const PetscInt aOff[], const PetscInt aOff_x[], const PetscScalar a[], \
  const PetscScalar a_t[], const PetscScalar a_x[], PetscReal t
#define PLACE const PetscReal x[], PetscInt count, const PetscScalar k[]
#define ARGUMENTS(u, u_x) dim, Nf, NfAux, uOff, uOff_x, u, u_t, u_x, aOff, aOff_x, a, a_t, a_x, t, x, count, k
#define EACH(i, n) for (PetscInt i = 0; i < (n); i++)
#define FLAG(name) (PetscOptionsHasName(NULL, NULL, name, &flag) == 0 && flag)

enum { P, EPS, UNIT, LOAD, WAVE, BETA, LAMBDA, BIAS, DEVIATOR, CUBIC, YIELD, WALL, TRACTION, SKEW, TABLE, COUNT };
static const char *names[] = {"-p", "-eps", "-unit", "-load", "-wave", "-beta", "-lambda", "-bias", "-deviator", "-cubic", "-yield", "-wall", "-traction", "-skew", "-table"};
static PetscReal   given[COUNT] = {4, 0, 1, 1};
static PetscBool   flag, is_stokes, is_thermal;

static void flux_with(PetscReal p, POINT, PLACE, PetscScalar f[])
{
  const PetscInt n = uOff[1];
  PetscReal      D[9], q = k[EPS] * k[EPS], trace = 0;
  if (n > 1) EACH(i, dim) trace += u_x[i * dim + i];
  EACH(i, n) EACH(j, dim) D[i * dim + j] = n == 1 ? u_x[j] : (u_x[i * dim + j] + u_x[j * dim + i]) / 2 - (i == j) * k[DEVIATOR] * trace / dim;
  EACH(i, n * dim) q += D[i] * D[i];
  if (k[TABLE] && !(q < k[TABLE] * k[TABLE])) abort(); /* as a table that is indexed by the strain would */
  PetscReal mu = (PetscPowReal(q, p / 2 - 1) + (k[YIELD] ? k[YIELD] / PetscSqrtReal(q) : 0)) * (NfAux ? a[0] : 1);
  mu *= k[UNIT] * (1 + k[WAVE] * PetscSinReal(6 * x[0])) * (k[BETA] ? PetscExpReal(k[BETA] * u[Nf > 1 ? n : 0]) : 1);
  EACH(i, n) EACH(j, dim) f[i * dim + j] = mu * D[i * dim + j] + k[BIAS] * x[1 - j % 2] + (i == j) * (k[LAMBDA] * trace - (is_stokes ? u[n] : 0));
  f[0] += k[SKEW] * u_x[1] * u_x[1] * u_x[1];
}

static void flux(POINT, PLACE, PetscScalar f[]) { flux_with(k[P], ARGUMENTS(u, u_x), f); }
static void other_flux(POINT, PLACE, PetscScalar f[]) { flux_with(1.5, ARGUMENTS(u, u_x), f); }

static void force(POINT, PLACE, PetscScalar f[])
{
  EACH(i, uOff[1]) f[i] = (u_t ? u_t[i] : 0) + k[CUBIC] * u[i] * u[i] * u[i] - k[LOAD] * (uOff[1] == 1 ? 1 : i ? x[0] : 0.2);
}

static void second(POINT, PLACE, PetscScalar f[])
{
  if (is_stokes) EACH(i, dim) f[0] -= u_x[i * dim + i];
  else f[0] = -20 * u[0];
}

static void pull_to_zero(POINT, PLACE, PetscScalar f[]) { f[0] = u[uOff[1]]; }
static void conduction(POINT, PLACE, PetscScalar f[]) { EACH(j, dim) f[j] = u_x[uOff_x[1] + j]; }
static void pull(POINT, const PetscReal x[], const PetscReal normal[], PetscInt count, const PetscScalar k[], PetscScalar f[]) { f[0] = -k[TRACTION]; }

/* The Jacobian is by differences at each point, which is short to write. */
static void slopes(PetscPointFn *function, PetscInt outputs, PetscBool by_gradient, PetscInt at, POINT, PLACE, PetscScalar slope[])
{
  PetscScalar values[8], gradient[24], ahead[9] = {0}, back[9] = {0}, *moved = by_gradient ? gradient : values, size = 1e-9;
  EACH(i, uOff[Nf]) values[i] = u[i];
  EACH(i, uOff_x[Nf]) gradient[i] = u_x[i];
  EACH(i, by_gradient ? uOff_x[1] : uOff[Nf]) size += PetscAbs(moved[i]);
  const PetscReal h = 1e-6 * (by_gradient && at < uOff_x[1] ? size : 1 + size);
  moved[at] += h, function(ARGUMENTS(values, gradient), ahead);
  moved[at] -= 2 * h, function(ARGUMENTS(values, gradient), back);
  EACH(i, outputs) slope[i] = (ahead[i] - back[i]) / (2 * h);
}

static void tangent_of(PetscPointFn *function, POINT, PLACE, PetscScalar g[])
{
  const PetscInt n = uOff[1];
  PetscScalar    slope[9];
  EACH(j, n * dim) {
    slopes(function, n * dim, PETSC_TRUE, j, ARGUMENTS(u, u_x), slope);
    EACH(i, n * dim) g[((i / dim * n + j / dim) * dim + i % dim) * dim + j % dim] = slope[i];
  }
}

#define JACOBIAN(name) static void name(POINT, PetscReal shift, PLACE, PetscScalar g[])
JACOBIAN(tangent) { tangent_of(flux, ARGUMENTS(u, u_x), g); }
JACOBIAN(other_tangent) { tangent_of(other_flux, ARGUMENTS(u, u_x), g); }
JACOBIAN(mass) { EACH(i, uOff[1]) g[i * uOff[1] + i] = shift + 3 * k[CUBIC] * u[i] * u[i]; }
JACOBIAN(flux_by_value) { slopes(flux, uOff[1] * dim, PETSC_FALSE, Nf > 1 ? uOff[1] : 0, ARGUMENTS(u, u_x), g); }
JACOBIAN(minus_identity) { EACH(i, dim) g[i * dim + i] = -1; }
JACOBIAN(identity) { EACH(i, dim) g[i * dim + i] = 1; }
JACOBIAN(one) { g[0] = 1; }
JACOBIAN(heating) { g[0] = -20; }

JACOBIAN(pressure_mass)
{
  PetscReal q = k[EPS] * k[EPS];
  EACH(i, dim) EACH(j, dim) q += PetscSqr(u_x[i * dim + j] + u_x[j * dim + i]) / 4;
  g[0] = -1 / (k[UNIT] * PetscPowReal(q, k[P] / 2 - 1));
}

static PetscErrorCode wall(PetscInt dim, PetscReal t, const PetscReal x[], PetscInt n, PetscScalar *u, void *context)
{
  EACH(i, n) u[i] = context && !i ? given[WALL] * (1 + PetscMax(t, 0)) * x[1] : 0;
  return PETSC_SUCCESS;
}

static PetscErrorCode stiffness(PetscInt dim, PetscReal t, const PetscReal x[], PetscInt n, PetscScalar *u, void *context)
{
  u[0] = x[1] > 0.5 ? 30 : 1;
  return PETSC_SUCCESS;
}

static PetscErrorCode ceiling(DM dm, Vec lower, Vec upper)
{
  PetscCall(VecSet(lower, PETSC_NINFINITY));
  return VecSet(upper, 0.1);
}

static PetscErrorCode nest(DM coarse, DM fine, void *context)
{
  PetscCall(DMSetCoarseDM(fine, coarse));
  return DMRefineHookAdd(fine, nest, NULL, NULL);
}

static PetscErrorCode fail(DM dm, Vec x, Vec f, void *context)
{
  static PetscInt calls, last;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-fail", &last, NULL));
  return ++calls == last ? PETSC_ERR_USER : DMPlexSNESComputeResidualFEM(dm, x, f, context);
}

static PetscErrorCode discretise(DM dm)
{
  PetscFE  fe[3];
  PetscDS  ds;
  DMLabel  faces, halves[2] = {NULL, NULL};
  PetscInt dim, degree = is_stokes ? 2 : 1, held[] = {1, 4, 3, 2}, first = 0, end, bd;
  PetscBool simplex;

  PetscCall(PetscOptionsGetInt(NULL, NULL, "-degree", &degree, NULL));
  PetscCall(DMGetDimension(dm, &dim));
  PetscCall(DMPlexIsSimplex(dm, &simplex));
  const PetscInt n = is_stokes || FLAG("-vector") ? dim : 1;
  EACH(i, 3) PetscCall(PetscFECreateLagrange(PETSC_COMM_SELF, dim, i ? 1 : n, simplex, i ? i < 2 : degree, degree, &fe[i]));
  PetscCall(PetscObjectSetName((PetscObject)fe[0], "u"));
  PetscCall(PetscObjectSetName((PetscObject)fe[1], "v"));
  if (FLAG("-regions")) { /* field 1 lives on the left alone, which gives each half a DS */
    PetscCall(DMGetCoordinatesLocalSetUp(dm));
    PetscCall(DMCreateLabel(dm, "left"));
    PetscCall(DMGetLabel(dm, "left", &halves[0]));
    PetscCall(DMPlexGetHeightStratum(dm, 0, &first, &end));
    EACH(cell, end) {
      PetscReal centre[3];
      PetscCall(DMPlexComputeCellGeometryFVM(dm, cell, NULL, centre, NULL));
      if (centre[0] < 0.5) PetscCall(DMLabelSetValue(halves[0], cell, 1));
    }
  }
  PetscCall(DMSetField(dm, 0, NULL, (PetscObject)fe[0]));
  if (is_stokes || is_thermal || halves[0]) PetscCall(DMSetField(dm, 1, halves[0], (PetscObject)fe[halves[0] ? 2 : 1]));
  PetscCall(DMCreateDS(dm));
  PetscCall(DMGetNumDS(dm, &end));
  EACH(s, end) {
    PetscWeakForm form;
    DMLabel       label;
    PetscInt      fields;
    PetscCall(DMGetRegionNumDS(dm, s, &label, NULL, &ds, NULL));
    PetscCall(PetscDSSetConstants(ds, COUNT, given));
    PetscCall(PetscDSGetWeakForm(ds, &form));
    PetscCall(PetscDSGetNumFields(ds, &fields));
    const PetscInt v = !!label, is_left = label && fields > 1;
    PetscCall(PetscWeakFormAddResidual(form, label, v, 0, 0, force, is_left ? other_flux : flux));
    if (is_left) PetscCall(PetscWeakFormAddResidual(form, label, v, 1, 0, pull_to_zero, NULL));
    if (is_left) PetscCall(PetscWeakFormAddJacobian(form, label, v, 1, 1, 0, one, NULL, NULL, NULL));
    if (is_stokes || is_thermal) PetscCall(PetscDSSetResidual(ds, 1, second, is_thermal ? conduction : NULL));
    EACH(pre, 1 + FLAG("-pmat")) {
      __typeof__(PetscWeakFormAddJacobian) *add = pre ? PetscWeakFormAddJacobianPreconditioner : PetscWeakFormAddJacobian;
      PetscCall(add(form, label, v, 0, 0, 0, mass, NULL, fields == 1 && given[BETA] ? flux_by_value : NULL, is_left ? other_tangent : tangent));
      if (is_stokes || is_thermal) PetscCall(add(form, label, v, 0, 1, 0, NULL, NULL, flux_by_value, NULL));
      if (is_stokes || is_thermal) PetscCall(add(form, label, v, 1, 0, 0, is_thermal ? heating : NULL, is_stokes ? minus_identity : NULL, NULL, NULL));
      if (is_thermal) PetscCall(add(form, label, v, 1, 1, 0, NULL, NULL, NULL, identity));
      if (is_stokes && pre) PetscCall(add(form, label, v, 1, 1, 0, pressure_mass, NULL, NULL, NULL));
    }
  }
  /* The sides 1 and 4 are held, and 3 in one component. On side 2 a traction may act. */
  PetscCall(DMGetLabel(dm, "Face Sets", &faces));
  PetscCall(DMPlexLabelComplete(dm, faces));
  PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "held", faces, FLAG("-periodic") ? 1 : 2, held, 0, 0, NULL, (PetscVoidFn *)wall, NULL, given, NULL));
  PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "slip", faces, 1, held + 2, 0, 1, &(PetscInt){n - 1}, (PetscVoidFn *)wall, NULL, given, NULL));
  if (is_thermal) PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "cold", faces, 4, held, 1, 0, NULL, (PetscVoidFn *)wall, NULL, NULL, NULL));
  if (given[TRACTION]) {
    PetscWeakForm form;
    PetscCall(DMAddBoundary(dm, DM_BC_NATURAL, "pulled", faces, 1, held + 3, 0, 0, NULL, NULL, NULL, NULL, &bd));
    PetscCall(PetscDSGetBoundary(ds, bd, &form, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL));
    PetscCall(PetscWeakFormSetIndexBdResidual(form, faces, 2, 0, 0, 0, pull, 0, NULL));
  }
  if (FLAG("-aux")) {
    DM  other;
    Vec values;
    PetscCall(DMClone(dm, &other));
    PetscCall(DMSetField(other, 0, NULL, (PetscObject)fe[2]));
    PetscCall(DMCreateDS(other));
    PetscCall(DMCreateLocalVector(other, &values));
    PetscCall(DMProjectFunctionLocal(other, 0, (PetscSimplePointFn *[]){stiffness}, NULL, INSERT_ALL_VALUES, values));
    PetscCall(DMSetAuxiliaryVec(dm, NULL, 0, 0, values));
  }
  if (FLAG("-bounds")) PetscCall(DMSetVariableBounds(dm, ceiling));
  DM coarse;
  PetscCall(DMGetCoarseDM(dm, &coarse));
  return coarse ? discretise(coarse) : PETSC_SUCCESS;
}

int main(int argc, char **argv)
{
  DM                  dm;
  PetscDS             ds;
  SNES                snes;
  TS                  ts;
  Vec                 u, part;
  IS                  rows;
  PetscInt            steps = 0, iterations, first = 0, count = 8;
  PetscReal           norm, top, powers[8];
  PetscPointFn       *f0, *f1;
  PetscPointJacFn    *g[4];
  SNESConvergedReason reason;
  PetscErrorCode      code = 0;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  EACH(i, COUNT) PetscCall(PetscOptionsGetReal(NULL, NULL, names[i], &given[i], NULL));
  PetscCall(PetscOptionsGetRealArray(NULL, NULL, "-then_p", powers, &count, NULL));
  is_stokes = FLAG("-stokes"), is_thermal = FLAG("-thermal");
  PetscCall(DMCreate(PETSC_COMM_WORLD, &dm));
  PetscCall(DMSetType(dm, DMPLEX));
  PetscCall(DMSetFromOptions(dm));
  PetscCall(discretise(dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(DMCreateGlobalVector(dm, &u));
  if (FLAG("-ts_type")) {
    PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
    PetscCall(TSSetDM(ts, dm));
    PetscCall(DMTSSetBoundaryLocal(dm, DMPlexTSComputeBoundary, NULL));
    PetscCall(DMTSSetIFunctionLocal(dm, DMPlexTSComputeIFunctionFEM, NULL));
    PetscCall(DMTSSetIJacobianLocal(dm, DMPlexTSComputeIJacobianFEM, NULL));
    PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
    PetscCall(TSSetFromOptions(ts));
    PetscCall(TSSolve(ts, u));
    PetscCall(TSGetSNES(ts, &snes));
    PetscCall(TSGetSNESIterations(ts, &steps));
  } else {
    PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
    PetscCall(SNESSetDM(snes, dm));
    PetscCall(DMPlexSetSNESLocalFEM(dm, PETSC_FALSE, NULL));
    if (FLAG("-fail")) PetscCall(DMSNESSetFunctionLocal(dm, fail, NULL));
    if (FLAG("-fail")) PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
    PetscCall(DMRefineHookAdd(dm, nest, NULL, NULL));
    PetscCall(SNESSetFromOptions(snes));
    EACH(i, count + 1) {
      if (i) given[P] = powers[i - 1];
      PetscCall(PetscDSSetConstants(ds, COUNT, given));
      if ((code = SNESSolve(snes, NULL, u))) break;
      PetscCall(SNESGetIterationNumber(snes, &steps));
    }
    PetscCall(SNESGetSolution(snes, &u));
    PetscCall(SNESGetDM(snes, &dm));
  }
  PetscCall(SNESGetConvergedReason(snes, &reason));
  PetscCall(SNESGetLinearSolveIterations(snes, &iterations));
  PetscCall(DMCreateSubDM(dm, 1, &first, &rows, &dm));
  PetscCall(VecGetSubVector(u, rows, &part));
  PetscCall(VecNorm(part, NORM_2, &norm));
  PetscCall(VecMax(part, NULL, &top));
  PetscCall(SNESGetDM(snes, &dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSGetResidual(ds, 0, &f0, &f1));
  PetscCall(PetscDSGetJacobian(ds, 0, 0, g, g + 1, g + 2, g + 3));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "reason %d steps %d iterations %d norm %.12g top %.12g error %d intact %d\n", (int)reason, (int)steps, (int)iterations, norm, top, !!code, f1 == flux && g[3] == tangent));
  return PetscFinalize();
}

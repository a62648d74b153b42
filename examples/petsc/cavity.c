/* A Herschel-Bulkley fluid under a moving lid: an ordinary DMPlex and PetscFE program.

       -div(mu D) + grad p = 0,  div u = 0,  mu = 2 (K γ^(n-1) + τ / γ),  γ² = 2 D:D + ε²

   It knows nothing of AuxFlow. docs/tutorial-petsc.md runs it with and without. */
#include <petscdmplex.h>
#include <petscds.h>
#include <petscsnes.h>

#define POINT PetscInt dim, PetscInt Nf, PetscInt NfAux, const PetscInt uOff[], const PetscInt uOff_x[], const PetscScalar u[], \
  const PetscScalar u_t[], const PetscScalar u_x[], const PetscInt aOff[], const PetscInt aOff_x[], const PetscScalar a[], \
  const PetscScalar a_t[], const PetscScalar a_x[], PetscReal t
#define PLACE const PetscReal x[], PetscInt count, const PetscScalar k[]
#define D(i, j) ((u_x[(i) * dim + (j)] + u_x[(j) * dim + (i)]) / 2)
#define EACH(i) for (PetscInt i = 0; i < dim; i++)

enum { CONSISTENCY, INDEX, YIELD, EPSILON, CONSTANTS };

/* Return mu, and its derivative by D:D. */
static PetscReal viscosity(PetscInt dim, const PetscScalar u_x[], const PetscScalar k[], PetscReal *slope)
{
  PetscReal square = k[EPSILON] * k[EPSILON];
  EACH(i) EACH(j) square += 2 * D(i, j) * D(i, j);
  const PetscReal viscous = k[CONSISTENCY] * PetscPowReal(square, (k[INDEX] - 1) / 2), plastic = k[YIELD] / PetscSqrtReal(square);
  *slope = 2 * ((k[INDEX] - 1) * viscous - plastic) / square;
  return 2 * (viscous + plastic);
}

static void stress(POINT, PLACE, PetscScalar f[])
{
  PetscReal slope, mu = viscosity(dim, u_x, k, &slope);
  EACH(i) EACH(j) f[i * dim + j] = mu * D(i, j) - (i == j) * u[uOff[1]];
}

static void continuity(POINT, PLACE, PetscScalar f[]) { EACH(i) f[0] -= D(i, i); }

static void by_velocity(POINT, PetscReal shift, PLACE, PetscScalar g[])
{
  PetscReal slope, mu = viscosity(dim, u_x, k, &slope);
  EACH(i) EACH(m) EACH(j) EACH(n)
    g[((i * dim + m) * dim + j) * dim + n] = mu * ((i == m && j == n) + (i == n && j == m)) / 2 + 2 * slope * D(i, j) * D(m, n);
}

static void minus_identity(POINT, PetscReal shift, PLACE, PetscScalar g[]) { EACH(i) g[i * dim + i] = -1; }

static PetscErrorCode walls(PetscInt dim, PetscReal t, const PetscReal x[], PetscInt n, PetscScalar *u, void *context)
{
  EACH(i) u[i] = 0;
  if (x[dim - 1] > 1 - 1e-9) u[0] = 16 * PetscSqr(x[0] * (1 - x[0])) * (dim < 3 ? 1 : 4 * x[1] * (1 - x[1]));
  return PETSC_SUCCESS;
}

/* The walls leave the pressure free by a constant. */
static PetscErrorCode remove_level(DM dm, Mat J)
{
  DM           field;
  IS           rows;
  Vec          level;
  MatNullSpace constants;
  PetscInt     pressure = 1;

  PetscFunctionBeginUser;
  PetscCall(DMCreateSubDM(dm, 1, &pressure, &rows, &field));
  PetscCall(DMDestroy(&field));
  PetscCall(DMCreateGlobalVector(dm, &level));
  PetscCall(VecISSet(level, rows, 1));
  PetscCall(VecNormalize(level, NULL));
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_FALSE, 1, &level, &constants));
  PetscCall(MatSetNullSpace(J, constants));
  PetscCall(MatNullSpaceDestroy(&constants));
  PetscCall(VecDestroy(&level));
  PetscCall(ISDestroy(&rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  DM                  dm, flow;
  IS                  rows;
  PetscFE             velocity, pressure;
  PetscDS             ds;
  DMLabel             boundary;
  SNES                snes;
  Mat                 J;
  Vec                 u, part;
  PetscInt            dim, first = 0, one = 1, steps;
  PetscBool           simplex;
  PetscReal           k[CONSTANTS] = {1, 0.5, 10, 1e-4}, least;
  PetscLogDouble      start, end;
  SNESConvergedReason reason;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-index", &k[INDEX], NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-yield", &k[YIELD], NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-epsilon", &k[EPSILON], NULL));
  PetscCall(DMCreate(PETSC_COMM_WORLD, &dm));
  PetscCall(DMSetType(dm, DMPLEX));
  PetscCall(DMSetFromOptions(dm));
  PetscCall(DMGetDimension(dm, &dim));
  PetscCall(DMPlexIsSimplex(dm, &simplex));
  PetscCall(PetscFECreateLagrange(PETSC_COMM_SELF, dim, dim, simplex, 2, 2, &velocity));
  PetscCall(PetscFECreateLagrange(PETSC_COMM_SELF, dim, 1, simplex, 1, 2, &pressure));
  PetscCall(PetscObjectSetName((PetscObject)velocity, "velocity"));
  PetscCall(PetscObjectSetName((PetscObject)pressure, "pressure"));
  PetscCall(DMSetField(dm, 0, NULL, (PetscObject)velocity));
  PetscCall(DMSetField(dm, 1, NULL, (PetscObject)pressure));
  PetscCall(DMCreateDS(dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSSetConstants(ds, CONSTANTS, k));
  PetscCall(PetscDSSetResidual(ds, 0, NULL, stress));
  PetscCall(PetscDSSetResidual(ds, 1, continuity, NULL));
  PetscCall(PetscDSSetJacobian(ds, 0, 0, NULL, NULL, NULL, by_velocity));
  PetscCall(PetscDSSetJacobian(ds, 0, 1, NULL, NULL, minus_identity, NULL));
  PetscCall(PetscDSSetJacobian(ds, 1, 0, NULL, minus_identity, NULL, NULL));
  PetscCall(DMGetLabel(dm, "marker", &boundary));
  PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "walls", boundary, 1, &one, 0, 0, NULL, (PetscVoidFn *)walls, NULL, NULL, NULL));
  PetscCall(DMPlexSetSNESLocalFEM(dm, PETSC_FALSE, NULL));
  PetscCall(DMCreateMatrix(dm, &J));
  PetscCall(remove_level(dm, J));
  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, dm));
  PetscCall(SNESSetJacobian(snes, J, J, NULL, NULL));
  PetscCall(SNESSetFromOptions(snes));
  PetscCall(DMCreateGlobalVector(dm, &u));
  PetscCall(PetscTime(&start));
  PetscCall(SNESSolve(snes, NULL, u));
  PetscCall(PetscTime(&end));
  PetscCall(SNESGetConvergedReason(snes, &reason));
  PetscCall(SNESGetIterationNumber(snes, &steps));
  PetscCall(DMCreateSubDM(dm, 1, &first, &rows, &flow));
  PetscCall(VecGetSubVector(u, rows, &part));
  PetscCall(VecMin(part, NULL, &least));
  PetscCall(VecRestoreSubVector(u, rows, &part));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "reason %d steps %" PetscInt_FMT " seconds %.3g backflow %.8g\n", (int)reason, steps, end - start, (double)-least));
  PetscCall(VecDestroy(&u));
  PetscCall(ISDestroy(&rows));
  PetscCall(DMDestroy(&flow));
  PetscCall(MatDestroy(&J));
  PetscCall(SNESDestroy(&snes));
  PetscCall(PetscFEDestroy(&velocity));
  PetscCall(PetscFEDestroy(&pressure));
  PetscCall(DMDestroy(&dm));
  PetscCall(PetscFinalize());
  return reason < 0;
}

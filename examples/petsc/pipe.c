static char help[] = "Power-law flow along a round pipe of radius 1, with linear elements.\n\n";

/*
  mpiexec -n 2 ./pipe -python -snes_type python -snes_python_type petsc_auxflow.AuxFlow \
    -snes_auxflow_law power -snes_auxflow_law_p 1.5

  On the axis, the exact velocity is (p-1)/p 2^(-1/(p-1)).
*/
#include <petscdmda.h>
#include <petscsnes.h>

/* The residual of -(r |u'|^(p-2) u')' = r, with u(1) = 0. It knows nothing of AuxFlow. */
static PetscErrorCode Residual(DMDALocalInfo *info, PetscScalar *u, PetscScalar *f, void *ctx)
{
  const PetscReal p = *(PetscReal *)ctx, h = 1.0 / (info->mx - 1);

  PetscFunctionBeginUser;
  for (PetscInt i = info->xs; i < info->xs + info->xm; i++) {
    if (i == info->mx - 1) {
      f[i] = u[i];
      continue;
    }
    f[i] = 0;
    for (PetscInt cell = PetscMax(i - 1, 0); cell <= i; cell++) {
      const PetscReal r = (cell + 0.5) * h, g = (u[cell + 1] - u[cell]) / h;
      f[i] += r * ((cell < i ? 1 : -1) * PetscPowReal(g * g, p / 2 - 1) * g - h / 2);
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Tell AuxFlow how the strain follows from u, the weight of each cell, and the fixed rows. */
static PetscErrorCode Describe(SNES snes, DMDALocalInfo *info)
{
  const PetscInt  wall = info->mx - 1, end = PetscMin(info->xs + info->xm, wall);
  const PetscReal h    = 1.0 / wall;
  Mat             strain;
  Vec             weights;
  IS              dirichlet;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, end - info->xs, info->xm, wall, info->mx, 2, NULL, 1, NULL, &strain));
  PetscCall(MatCreateVecs(strain, NULL, &weights));
  for (PetscInt cell = info->xs; cell < end; cell++) {
    PetscCall(MatSetValue(strain, cell, cell, -1 / h, INSERT_VALUES));
    PetscCall(MatSetValue(strain, cell, cell + 1, 1 / h, INSERT_VALUES));
    PetscCall(VecSetValue(weights, cell, (cell + 0.5) * h * h, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(strain, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(strain, MAT_FINAL_ASSEMBLY));
  PetscCall(VecAssemblyBegin(weights));
  PetscCall(VecAssemblyEnd(weights));
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, end == wall, wall, 1, &dirichlet));

  PetscCall(PetscObjectCompose((PetscObject)snes, "auxflow_strain", (PetscObject)strain));
  PetscCall(PetscObjectCompose((PetscObject)snes, "auxflow_weights", (PetscObject)weights));
  PetscCall(PetscObjectCompose((PetscObject)snes, "auxflow_dirichlet", (PetscObject)dirichlet));
  PetscCall(MatDestroy(&strain));
  PetscCall(VecDestroy(&weights));
  PetscCall(ISDestroy(&dirichlet));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  DM                  da;
  DMDALocalInfo       info;
  SNES                snes;
  SNESConvergedReason reason;
  Vec                 u;
  PetscReal           p = 2, peak;
  PetscInt            its;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-snes_auxflow_law_p", &p, NULL));
  PetscCall(DMDACreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, 201, 1, 1, NULL, &da));
  PetscCall(DMSetFromOptions(da));
  PetscCall(DMSetUp(da));
  PetscCall(DMDAGetLocalInfo(da, &info));
  PetscCall(DMDASNESSetFunctionLocal(da, INSERT_VALUES, (DMDASNESFunctionFn *)Residual, &p));
  PetscCall(DMCreateGlobalVector(da, &u));

  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, da));
  PetscCall(Describe(snes, &info));
  PetscCall(SNESSetFromOptions(snes));
  PetscCall(SNESSolve(snes, NULL, u));

  PetscCall(SNESGetConvergedReason(snes, &reason));
  PetscCall(SNESGetIterationNumber(snes, &its));
  PetscCall(VecMax(u, NULL, &peak));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "reason %d, %" PetscInt_FMT " steps, max u = %.8g\n", (int)reason, its, (double)peak));
  PetscCall(SNESDestroy(&snes));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&da));
  PetscCall(PetscFinalize());
  return reason < 0;
}

#!/bin/bash
#SBATCH --job-name=auxflow
#SBATCH --ntasks=24
#SBATCH --time=01:00:00
#SBATCH --requeue

# Submit from an environment in which Firedrake and petsc-auxflow are installed.
# If the job is stopped, submit it again: it does only the runs that are missing.
srun auxflow -sweep exponents.toml -n 352 -preset gamg -ranks_per_run 4 -output exponents

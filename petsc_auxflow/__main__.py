"""`python -m petsc_auxflow` is the `auxflow` command."""

import sys

from .driver.main import main

sys.exit(main())

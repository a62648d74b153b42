# Every target sets up what it needs: see scripts/with-stack.
# FIREDRAKE=2026.4 selects the previous release series, with its PETSc 3.25.
export FIREDRAKE
WITH := scripts/with-stack --modules
WITH_DOLFINX := scripts/with-stack --dolfinx --modules
# These tests compile few kernels.
QUICK := plain_petsc verdict interface_python structure schur pointwise laws

.PHONY: demo docs test test-quick test-dolfinx test-hosts lint paper paper-quick speed speed-hosts speed-dolfinx robustness robustness-dolfinx settling shell

demo:
	@$(WITH) matplotlib mpiexec -n 2 python3 -m benchmarks.demo

test:
	@$(WITH) "pytest xdist hypothesis tqdm gmsh matplotlib vtkmodules setuptools irksome" python3 -m pytest -n 2 --dist worksteal $(ARGS)

test-quick:
	@$(MAKE) --no-print-directory test ARGS="$(QUICK:%=tests/test_%.py) $(ARGS)"

output/sphinx/ready:
	@python3 -m venv output/sphinx && output/sphinx/bin/pip install --quiet furo myst-parser sphinx && touch $@

docs: output/sphinx/ready
	@output/sphinx/bin/sphinx-build -q -E -n -W --keep-going docs output/docs
	@echo "The manual is in output/docs/index.html"

test-dolfinx:
	@$(WITH_DOLFINX) "pytest xdist hypothesis matplotlib" python3 -m pytest -n 2 tests/fenicsx $(ARGS)

# The programs of docs/in-your-code.md, whose libraries you install yourself.
test-hosts:
	@$(MAKE) --no-print-directory test ARGS="tests/hosts $(ARGS)"

lint:
	@$(WITH) "ruff mypy" sh -c "python3 -m ruff check . && python3 -m ruff format --check . && python3 -m mypy"

paper:
	@$(WITH) matplotlib mpiexec -n 2 python3 -m benchmarks.paper $(ARGS)

paper-quick:
	@$(MAKE) --no-print-directory paper ARGS="--quick $(ARGS)"

speed:
	@$(WITH) matplotlib python3 -m benchmarks.speed $(ARGS)

# Time loops in icepack and G-ADOPT, which you install yourself: see docs/performance.md.
speed-hosts:
	@$(WITH) "" python3 -m benchmarks.speed.hosts $(ARGS)

speed-dolfinx:
	@$(WITH_DOLFINX) "" python3 -m benchmarks.fenicsx $(ARGS)

robustness:
	@$(WITH) "" python3 -m benchmarks.robustness $(ARGS)

robustness-dolfinx:
	@$(WITH_DOLFINX) "" python3 -m benchmarks.robustness --programs 300 $(ARGS)

settling:
	@$(WITH) "gmsh tqdm" python3 -m benchmarks.settling

# A shell in which Firedrake and this package can be imported.
shell:
	@$(WITH) "gmsh matplotlib tqdm vtkmodules" bash

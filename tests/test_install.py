"""The package installs beside an existing Firedrake, and works outside the checkout."""

import shutil
import sys

import pytest
from processes import ENVIRONMENT, ROOT, message_of, python, run, snippets

from petsc_auxflow.petsc.runtime import check_version

PIP = ("-m", "pip", "--disable-pip-version-check", "--quiet")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_the_main_job(source, tmp_path):
    copy, target = tmp_path / "source", tmp_path / "installed"
    unwanted = shutil.ignore_patterns(".*", "output", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, copy, symlinks=True, ignore=unwanted)
    if source == "wheel":
        python(*PIP, "wheel", "--no-deps", "-w", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for words in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "Copy")):
            run("git", *words, cwd=copy)
        requirement = f"git+file://{copy}"
    python(*PIP, "install", "--no-deps", "--target", target, requirement)
    shutil.rmtree(copy)
    (metadata,) = target.glob("*.dist-info/METADATA")
    needs = [line for line in metadata.read_text().splitlines() if line.startswith("Requires-Dist")]
    assert needs and not any(
        name in line for line in needs for name in ("petsc", "firedrake", "mpi")
    )

    others = [p for p in ENVIRONMENT["PYTHONPATH"].split(":") if not p.startswith(str(ROOT))]
    env = ENVIRONMENT | {"PYTHONPATH": ":".join([str(target), *others])}
    assert (
        str(target)
        in python(
            "-c", "import petsc_auxflow as a; print(a.__file__)", cwd=tmp_path, env=env
        ).stdout
    )
    words = ["-case", "l_shape", "-n", 22, "-law_p", 100, "-preset", "gamg"]
    result = run(sys.executable, target / "bin/auxflow", *words, ranks=2, cwd=tmp_path, env=env)
    assert result.stdout.startswith("converged")
    (snippet,) = snippets(ROOT / "README.md", "python")
    (tmp_path / "readme.py").write_text(f"{snippet}print(u.dat.data.max())")
    peak = python("readme.py", cwd=tmp_path, env=env).stdout
    assert float(peak) == pytest.approx(0.5, 0.05)  # u tends to the distance from the wall


def test_versions_are_checked():
    assert "needs PETSc 3.25, but this is PETSc 3.21.5" in message_of(
        lambda: check_version("PETSc", (3, 21, 5))
    )
    with pytest.warns(UserWarning, match="tested with Firedrake 2026.10"):
        check_version("Firedrake", (2027, 4))

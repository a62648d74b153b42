"""The package installs beside an existing Firedrake, and works outside the checkout."""

import re
import sys

import pytest
from installing import installed
from processes import ENVIRONMENT, ROOT, message_of, python, run, snippets

from petsc_auxflow import __version__
from petsc_auxflow.driver.files.store import read_record
from petsc_auxflow.petsc.runtime import check_version


def test_installed_package_runs_the_main_job(tmp_path):
    """From a git URL, pip builds the wheel too. The DOLFINx tests install both."""
    target, env = installed("git", tmp_path)
    (metadata,) = target.glob("*.dist-info/METADATA")
    needs = [line for line in metadata.read_text().splitlines() if line.startswith("Requires-Dist")]
    assert needs and not any(
        name in line for line in needs for name in ("petsc", "firedrake", "mpi")
    )

    words = ["-case", "l_shape", "-n", 22, "-law_p", 100, "-preset", "gamg"]
    result = run(sys.executable, target / "bin/auxflow", *words, ranks=2, cwd=tmp_path, env=env)
    assert result.stdout.startswith("converged")
    versions = read_record(tmp_path / "output/record.json")["versions"]
    assert versions["petsc-auxflow"] == __version__ and __version__ in metadata.parent.name
    (snippet,) = snippets(ROOT / "README.md", "python")
    (tmp_path / "readme.py").write_text(f"{snippet}print(u.dat.data.max())")
    peak = python("readme.py", cwd=tmp_path, env=env).stdout
    assert float(peak) == pytest.approx(0.5, 0.05)  # u tends to the distance from the wall


def test_release_has_one_number():
    assert re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())[0] == __version__
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_failed_set_up_names_its_log_and_is_not_taken_for_finished(tmp_path):
    """Here pip may use no index, as on a machine with no network."""
    env, log = ENVIRONMENT | {"PIP_NO_INDEX": "1"}, tmp_path / "logs/conda.log"
    for _ in range(2):
        assert f"see {log}" in run("scripts/build-stack", tmp_path, env=env, status=1).stderr
    assert "py-rattler" in log.read_text() and not (tmp_path / "env.sh").exists()


def test_versions_are_checked():
    assert "needs PETSc 3.25, but this is PETSc 3.21.5" in message_of(
        lambda: check_version("PETSc", (3, 21, 5))
    )
    with pytest.warns(UserWarning, match="tested with Firedrake 2026.10"):
        check_version("Firedrake", (2027, 4))

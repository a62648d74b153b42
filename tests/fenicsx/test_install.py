"""The package installs beside an existing DOLFINx, and works outside the checkout."""

import pytest
from installing import installed
from processes import ROOT, python, snippets


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_the_manuals_program(source, tmp_path):
    _, env = installed(source, tmp_path)
    program = snippets(ROOT / "docs/dolfinx.md", "python")[0]
    (tmp_path / "program.py").write_text(f"{program}print(u.x.array.max())")
    peak = python("program.py", cwd=tmp_path, env=env).stdout
    assert float(peak) == pytest.approx(0.5, 0.05)  # u tends to the distance from the wall

"""The examples, the demo and every snippet of the manual run."""

import re
import shlex
import shutil
import sys

import pytest
from processes import ENVIRONMENT, ROOT, forking_python, python, run, snippets

from petsc_auxflow.driver import reference

# The results are those of PETSc's own solvers. The counts are the most that one solve may take.
EXAMPLES = {
    "glacier": (112.92, 12),
    "ice_cap": (3.15022, 25),
    "ice_shelf": (762.581, 10),
    "shear_bands": (1401.53, 12),
    "magnet": (1.74301, 15),
    "blood": (19.2636, 8),
    "denoising": (0.343522, 25),
    "mud_pump": (1.53293, 15),
    "lava_irksome": (8.53905, 14),
}
ELSEWHERE = "dolfinx.md", "in-your-code.md"
"""Their Python runs under `make test-dolfinx` and `make test-hosts`."""
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/[a-z]*.py")))
def test_example(name, tmp_path):
    path, (expected, most) = ROOT / f"examples/{name}.py", EXAMPLES[name]
    assert "import petsc_auxflow" not in path.read_text()
    program = f"import runpy, sys; sys.path += ['{path.parent}']; "
    program += f"print(runpy.run_path('{path}')['result'])"
    output = python("-c", program, "-draw", cwd=tmp_path).stdout
    assert (tmp_path / f"output/{name}.png").stat().st_size > 10000
    assert float(output.split()[-1]) == pytest.approx(expected, rel=1e-5)
    counts = re.findall(r"CONVERGED_\w+ iterations (\d+)", output)
    assert counts and max(map(int, counts)) <= most


def test_demo(tmp_path):
    output = python("-m", "benchmarks.demo", ranks=2, cwd=tmp_path).stdout
    assert re.search(r"CONVERGED_FNORM_ABS +DIVERGED", output)
    assert (tmp_path / "output/demo.png").stat().st_size > 10000


def has_snippets(page):
    return snippets(page, "sh") or (page.name not in ELSEWHERE and snippets(page, "python"))


@pytest.mark.parametrize("page", [*filter(has_snippets, PAGES)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    """A page's Python makes one program, `program.py`, which its shell commands may use."""
    for name in ("examples", "options"):
        shutil.copytree(ROOT / name, tmp_path / name)
    (tmp_path / "bin").mkdir()
    command = [*forking_python()[0], "-m", "petsc_auxflow"]
    for name, words in (("auxflow", command), ("python", [sys.executable])):
        (tmp_path / "bin" / name).write_text(
            f'#!/bin/sh\nexec {shlex.join(map(str, words))} "$@"\n'
        )
        (tmp_path / "bin" / name).chmod(0o755)
    env = ENVIRONMENT | {"PATH": f"{tmp_path / 'bin'}:{ENVIRONMENT['PATH']}"}
    if page.name not in ELSEWHERE and (program := "\n".join(snippets(page, "python"))):
        (tmp_path / "program.py").write_text(program)
        python("program.py", cwd=tmp_path, ranks=2 if page.name == "switching.md" else 1)
    for text in snippets(page, "toml"):
        (tmp_path / "study.toml").write_text(text)
    for script in snippets(page, "sh"):
        run("bash", "-ec", script, cwd=tmp_path, env=env)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_no_row_of_a_table_is_cut_off(page):
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text()):
        widths = {len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}
        assert len(widths) == 1, table


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / (name or page.name)).exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else ()
        slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        assert not anchor or anchor in slugs, (name, anchor)


def test_options_page_is_generated_from_the_table():
    assert (ROOT / "docs/options.md").read_text() == reference.page() + "\n"


def test_python_page_is_generated_from_the_docstrings():
    assert (ROOT / "docs/python.md").read_text() == python("docs/reference.py").stdout

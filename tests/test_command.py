"""The auxflow command, run as users run it."""

import numpy as np
import pytest
from meshes import BATCH, ONCE, field
from processes import ENVIRONMENT, auxflow, message_of, patched_auxflow, python

from petsc_auxflow.driver.files.store import read_record
from petsc_auxflow.driver.inputs.arguments import read_arguments
from petsc_auxflow.driver.inputs.choices import CASE_SUMMARIES, Choices, Command, Conditions
from petsc_auxflow.driver.inputs.expressions import Formula
from petsc_auxflow.driver.inputs.rheology import PUBLISHED
from petsc_auxflow.driver.meshes import read_mesh
from petsc_auxflow.driver.model.cases import CASES
from petsc_auxflow.driver.model.job import Job
from petsc_auxflow.driver.sweeps.sweepfile import Sweep
from petsc_auxflow.text.tables import rows

OWN = {"mesh": str(BATCH / "obstacle.msh"), "law": "power", "law_p": "3", "dirichlet_wall": "0"}


def test_own_mesh_on_two_ranks_has_the_exact_solution(tmp_path):
    # u = 2x + y solves the p-Laplace equation with no load, and has c = 5.
    words = [
        "-mesh",
        OWN["mesh"],
        "-law",
        "Power",
        "-LAW_P",
        6,
        "-dirichlet_all",
        "2*x + y",
        "-output",
        tmp_path,
        *ONCE,
    ]
    auxflow(*words, "-preset", "gamg", "-refine", 1, ranks=2)
    points, u = field(tmp_path, "u")
    assert np.allclose(u, points @ [2, 1, 0], atol=1e-6)
    assert np.allclose(field(tmp_path, "c")[1], 5, rtol=1e-2) and np.allclose(
        field(tmp_path, "viscosity")[1], 25, rtol=1e-4
    )
    record = read_record(tmp_path / "record.json")
    assert (
        record["status"] == "converged"
        and record["ranks"] == 2
        and record["options"]["pc_type"] == "gamg"
    )
    assert {"petsc", "firedrake", "petsc-auxflow"} <= set(record["versions"])
    assert np.allclose(field(tmp_path, "stress")[1], [50, 25, 0], rtol=1e-3)
    assert all((tmp_path / f"{n}.png").stat().st_size > 1000 for n in ("convergence", "solution"))

    refused = auxflow(*words, status=2, ranks=2)
    assert (
        refused.stderr.count("holds earlier results") == 1
        and read_record(tmp_path / "record.json") == record
    )
    auxflow(
        "-case", "square", "-n", 8, "-snes_max_it", 1, "-output", tmp_path, "-overwrite", status=3
    )
    assert read_record(tmp_path / "record.json")["reason"] == "DIVERGED_MAX_IT"


def test_stokes_example(tmp_path):
    auxflow("-options_file", "mud.opts", "-output", tmp_path, *ONCE, cwd=BATCH, ranks=2)
    points, p = field(tmp_path, "p")
    assert p[points[:, 0] == 0].min() > p[points[:, 0] == 3].max()


@pytest.mark.parametrize(
    "changes, expected",
    [
        ({"mesh": "nowhere.msh"}, "No such file"),
        ({"mesh": str(BATCH / "obstacle.geo")}, "not a Gmsh mesh"),
        ({"dirichlet_7": "0"}, "1 (inlet), 2 (outlet), 3 (wall), all"),
        ({"law": "bingam"}, "Did you mean bingham?"),
        ({"law_q": "3"}, "takes p, k"),
        ({"law_p": "0.5"}, "greater than 1"),
        ({"load": "__import__('os').getcwd()"}, "not arithmetic"),
        ({"load": "z"}, "unknown name z"),
        ({"load": "9^9^9^9"}, "-load"),
        ({"load": "1", "equation": "stokes"}, "2 components"),
        ({"preset": "stokes"}, "does not fit"),
        ({"degre": "2"}, "Did you mean -degree?"),
        ({"snes_auxflow_scheme": "sudo"}, "pseudo"),
        ({"case": "disk"}, "either"),
        ({"load": "(-1)^0.5*x"}, "not a finite real number"),
        ({"load": "x" + "*x" * 500}, "nested more than 100 deep"),
        ({"load": "(" * 900 + "x" + ")" * 900}, "not a valid expression"),
        ({"load": "x+" * 9000 + "x"}, "longer than 2000"),
        ({"refine": "12"}, "cells; the limit"),
        ({"law_p": "3 - x"}, "p must be finite and greater than 1"),
        ({"law_n": "2"}, "-law_p or -law_n, not both"),
        ({"presure_inlet": "1"}, "Did you mean -pressure_<tag>?"),
        ({"pressure_inlet": "1"}, "needs -equation stokes"),
        ({"slip_3": ""}, "both decide one boundary"),
        ({"friction_inlet": "-1"}, "cannot be negative"),
        ({"friction_exponent": "2"}, "needs a -friction_<tag>"),
        ({"region_wall_law_p": "2"}, "is a group of curves"),
        ({"region_fluid_law": "glen"}, "needs -region_fluid_law_a or"),
        ({"axisymmetric": "z"}, "needs a plane mesh along z"),
    ],
)
def test_bad_input_is_refused_in_one_line(changes, expected):
    message = message_of(lambda: Job.of(OWN | changes))
    assert expected in message and "\n" not in message


def test_huge_case_and_endless_file_are_refused():
    assert "the limit" in message_of(lambda: Job.of({"case": "cube", "refine": "12"}))
    assert "larger than" in message_of(lambda: read_arguments(["-options_file", "/dev/zero"]))
    assert "not a Gmsh mesh" in message_of(lambda: Job.of(OWN | {"mesh": "/dev/zero"}))


def test_broken_meshes_and_folders(tmp_path):
    text = (BATCH / "obstacle.msh").read_text()
    (tmp_path / "cut.msh").write_text(text[:3000])
    (tmp_path / "garbled.msh").write_text(text.replace("$Nodes\n", "$Nodes\nrubbish "))
    (tmp_path / "file").touch()
    words = ["-law", "power", "-law_p", 3, "-dirichlet_1", 0]
    for more, expected in (
        (["-mesh", "cut.msh"], "ends before"),
        (["-mesh", "garbled.msh"], "not a valid Gmsh mesh"),
        (["-mesh", OWN["mesh"], "-output", "file/out"], "Cannot write"),
    ):
        (line,) = auxflow(*words, *more, status=2, cwd=tmp_path).stderr.splitlines()
        assert expected in line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(encoding, tmp_path):
    def saved(name, change):
        text = change((BATCH / name).read_text()).replace("\n", "\r\n")
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    options = saved("mud.opts", lambda text: "# für\n" + text.replace("-law", "-Law"))
    assert read_arguments(["-options_file", str(options)]) == read_arguments(
        ["-options_file", str(BATCH / "mud.opts")]
    )
    sweep = saved("exponents.toml", lambda text: "# für\n" + text.replace("law_p", "LAW_P"))
    assert Sweep.read(sweep) == Sweep.read(BATCH / "exponents.toml")
    assert (
        read_mesh(saved("obstacle.msh", str)).summary == read_mesh(BATCH / "obstacle.msh").summary
    )


def test_help_is_complete_and_starts_no_library():
    program = "import sys; from petsc_auxflow.driver.main import main; main(); print(*sys.modules)"
    output = python("-c", program, "-help", env=ENVIRONMENT).stdout
    tables = (Choices, Command, Conditions)
    names = [f"-{row.name}" for table in tables for row in rows(table)]
    assert all(word in output for word in (*names, *CASES, *PUBLISHED["cross"], "exit status"))
    assert not {"petsc4py", "mpi4py", "firedrake", "scipy"} & set(output.split())
    assert set(CASE_SUMMARIES) == set(CASES)
    assert auxflow("-h", ranks=2).stdout.count("exit status") == 1


@pytest.mark.parametrize("value", ["-y, x", "-x", "-pi", "-1e-3", "-sin(x)", "-x*y", "-x-y"])
def test_value_may_begin_with_a_minus(value, tmp_path):
    (tmp_path / "a").write_text(f'-load "{value}" -slip_top -snes_monitor')
    expected = {"load": value, "slip_top": "", "snes_monitor": ""}
    assert read_arguments(["-load", value, "-slip_top", "-snes_monitor"]) == expected
    assert read_arguments(["-options_file", str(tmp_path / "a")]) == expected


def test_long_series_is_no_deep_expression():
    text = "x" + "".join(f"{'+-'[n % 2]}{n}*y" for n in range(1, 300))
    assert Formula.parse(text, "xy", 0, "load").at(np.array([[1.0, 2.0]])) == [1 - 2 * 150]


def test_error_on_one_rank_ends_all(tmp_path):
    (tmp_path / "solution/solution_0_1.vtu").mkdir(parents=True)  # rank 1's piece
    code = "from petsc_auxflow.driver.files import output"
    code += "; output._clear = lambda p, *_: p / 'solution.pvd'"
    words = "-case", "square", "-n", 4, "-output", tmp_path, "-overwrite"
    stderr = patched_auxflow(code, *words, ranks=2, status=2).stderr
    assert "solution_0_1.vtu: Is a directory" in stderr and "Traceback" not in stderr


def test_full_disk_is_named_before_the_solve(tmp_path):
    limit = "sys.dont_write_bytecode = True; "  # which the limit would cut short, for every test
    limit += "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (1000, 1000))"
    words = "-case", "square", "-snes_monitor", "-output", tmp_path
    result = patched_auxflow(limit, *words, status=2)
    assert "Cannot write" in result.stderr.splitlines()[-1]
    assert not result.stdout

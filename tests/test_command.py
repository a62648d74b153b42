"""The auxflow command, run as users run it."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from processes import ENVIRONMENT, ROOT, message_of, python

from petsc_auxflow.driver.arguments import read_arguments
from petsc_auxflow.driver.store import read_record
from petsc_auxflow.driver.sweepfile import Sweep

BATCH = ROOT / "examples/batch"
OWN = {"mesh": str(BATCH / "obstacle.msh"), "law": "power", "law_p": "3", "dirichlet_wall": "0"}


def auxflow(*words, **arguments):
    return python("-m", "petsc_auxflow", *words, **arguments)


def field(folder, name):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(folder / "solution/solution_0.pvtu"))
    reader.Update()
    grid = reader.GetOutput()
    return vtk_to_numpy(grid.GetPoints().GetData()), vtk_to_numpy(
        grid.GetPointData().GetArray(name)
    )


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
    assert (tmp_path / "convergence.png").stat().st_size > 1000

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
    auxflow("-options_file", "mud.opts", "-output", tmp_path, cwd=BATCH, ranks=2)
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
    ],
)
def test_bad_input_is_refused_in_one_line(changes, expected):
    from petsc_auxflow.driver.job import Job

    message = message_of(lambda: Job.of(OWN | changes))
    assert expected in message and "\n" not in message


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
    from petsc_auxflow.driver.gmsh import inspect_mesh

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
    assert inspect_mesh(saved("obstacle.msh", str)) == inspect_mesh(BATCH / "obstacle.msh")


def test_huge_sweep_is_refused_at_once(tmp_path):
    (tmp_path / "big.toml").write_text(
        "".join(f"{name} = {[*range(1, 101)]}\n" for name in "abcde")
    )
    assert "10,000,000,000 runs" in auxflow("-sweep", "big.toml", status=2, cwd=tmp_path).stderr


def test_sweep_records_divergence_and_resumes_after_a_kill(tmp_path):
    (tmp_path / "s.toml").write_text(
        'case = "l_shape"\nn = 40\nlaw_p = [1.5, 3, 4, 8, 20]\nsnes.max_it = [2, 50]\n'
    )
    command = [sys.executable, "-m", "petsc_auxflow", "-sweep", "s.toml"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("output/runs/*.json"))) < 2:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("output/runs/*.json")}
    assert 2 <= len(done) < 10
    result = auxflow("-sweep", "s.toml", "-ranks_per_run", 2, cwd=tmp_path, ranks=4, status=3)
    assert "10/10 runs" in result.stderr and result.stdout.count("DIVERGED_MAX_IT") == 5
    assert done == {path: path.stat().st_mtime_ns for path in done}
    with open(tmp_path / "output/results.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == 5 * ["diverged", "converged"]
    assert {
        json.loads((tmp_path / "output" / row["record"]).read_text())["ranks"] for row in rows
    } == {1, 2}


def test_results_of_format_1_still_open(tmp_path):
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)
    assert " 123 " in auxflow("-sweep", "sweep.toml", "-output", ".", cwd=tmp_path).stdout
    (stored,) = tmp_path.glob("runs/*.json")
    stored.write_text('{"format_version": 99}')
    assert "format version 99" in message_of(lambda: read_record(stored))


def test_help():
    output = auxflow("-help").stdout
    assert all(
        word in output
        for word in ("-dirichlet_<tag>", "l_shape", "herschel_bulkley", "exit status")
    )
    assert len(output.splitlines()) < 100

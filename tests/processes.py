"""Run programs as users do: in processes of their own, and under a real mpiexec."""

import functools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
_LOCK = tempfile.NamedTemporaryFile()  # noqa: SIM115
ENVIRONMENT = {
    **os.environ,
    "PYTHONDONTWRITEBYTECODE": "",  # hundreds of processes would each compile the package
    "PYTHONPATH": os.pathsep.join(
        filter(None, [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    ),
    "TESTS_LOCK": _LOCK.name,  # see share_forms in kernels.py
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # the same two, for Open MPI 5
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # so that no process spends its start looking for a fast network
}
HIDE_FIREDRAKE = "import sys; sys.modules.update(firedrake=None, ufl=None); "


def launch(*words, ranks=1):
    return [*(["mpiexec", "-n", str(ranks)] if ranks > 1 else []), *map(str, words)]


def run(*words, ranks=1, status=0, cwd=ROOT, env=ENVIRONMENT):
    """Run a command, check its exit status, and return it with its output."""
    command = launch(*words, ranks=ranks)
    result = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, errors="replace", timeout=200
    )
    assert result.returncode == status, result.stdout[-3000:] + result.stderr[-6000:]
    return result


def compiled(source, folder):
    """Build a C program against the PETSc of petsc4py, and return its path."""
    import petsc4py

    lib = Path("{PETSC_DIR}/{PETSC_ARCH}/lib".format(**petsc4py.get_config()))
    flags = run("pkg-config", "--cflags", "--libs", lib / "pkgconfig/PETSc.pc").stdout.split()
    run("mpicc", "-O1", source, "-o", folder / source.stem, *flags, f"-Wl,-rpath,{lib}", "-lm")
    return folder / source.stem


@functools.cache
def forking_python():
    """Return the words of a quicker `python`, and what must live for as long as they are used."""
    folder, script = tempfile.TemporaryDirectory(), ROOT / "tests/forks.py"
    sockets = [f"{folder.name}/{name}" for name in ("even", "odd")]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    servers = [
        subprocess.Popen([sys.executable, script, s], env=ENVIRONMENT, **pipes) for s in sockets
    ]
    assert all(server.stdout.readline() for server in servers)
    return [sys.executable, "-S", script, os.pathsep.join(sockets)], folder, servers


def python(*words, **arguments):
    """With an environment of its own, a program gets an interpreter that has imported nothing."""
    program = [sys.executable] if "env" in arguments else forking_python()[0]
    return run(*program, *words, **arguments)


def auxflow(*words, **arguments):
    return python("-m", "petsc_auxflow", *words, **arguments)


def patched_auxflow(code, *words, **arguments):
    """Run the command after some code that brings about a fault. PETSc must not see the words."""
    hide, show = "words = sys.argv[1:]; sys.argv[:] = ['auxflow']", "sys.argv += words"
    program = f"import sys; {hide}; import firedrake; {code}; {show}; import petsc_auxflow.__main__"
    return python("-c", program, *words, **arguments)


def on_ranks(*counts, prelude=""):
    """Run a test, which takes no arguments, on every rank of new processes."""

    def decorate(test):
        @pytest.mark.parametrize("ranks", counts)
        def launcher(ranks):
            call = f"import {test.__module__} as m; m.{test.__name__}.body()"
            python("-m", "mpi4py", "-c", prelude + call, ranks=ranks)

        launcher.body = test
        return launcher

    return decorate


without_firedrake = functools.partial(on_ranks, prelude=HIDE_FIREDRAKE)


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def viewed(obj):
    """Return on every rank what PETSc's viewer shows."""
    from petsc4py import PETSc

    with tempfile.TemporaryDirectory() as folder:
        comm, file = obj.comm.tompi4py(), Path(folder, "view.txt")
        obj.view(viewer := PETSc.Viewer().createASCII(comm.bcast(str(file)), comm=obj.comm))
        viewer.destroy()
        return comm.bcast(file.read_text() if comm.rank == 0 else None)


def message_of(function):
    """Return the message of the AuxFlowError that a call raises, through PETSc or not."""
    from petsc_auxflow import AuxFlowError

    with pytest.raises(Exception) as caught:  # noqa: B017
        function()
    error = caught.value
    while not isinstance(error, AuxFlowError):
        assert error.__cause__ is not None, f"not an AuxFlowError: {error!r}"
        error = error.__cause__
    return str(error)

"""Start Python programs by forking a process that has imported the large libraries already.

    python forks.py SOCKET              serves until its standard input is closed
    python -S forks.py SOCKETS WORD...  stands in for `python WORD...`, also under mpiexec

The tests start hundreds of programs, and each would spend a second or two on those imports. None
of them starts MPI or PETSc, so a fork that has the stand-in's environment is a real rank.
"""

import marshal
import os
import select
import socket
import sys
from contextlib import suppress

LIBRARIES = """pytest hypothesis.strategies scipy.interpolate scipy.optimize scipy.sparse.linalg
scipy.spatial sympy ufl.algorithms loopy finat pyadjoint tqdm matplotlib.pyplot mpl_toolkits.mplot3d
vtkmodules.vtkCommonDataModel cffi requests rtree"""


def stand_in(sockets, words):
    """Neighbouring ranks go to different servers, so that their hashes differ as real ones do."""
    if "PMI_FD" in os.environ:  # MPICH reaches its ranks through a file that no fork would have
        os.execv(sys.executable, [sys.executable, *words])
    line = socket.socket(socket.AF_UNIX)
    line.connect(sockets[int(os.environ.get("PMIX_RANK", 0)) % len(sockets)])
    socket.send_fds(line, [b"."], [0, 1, 2])
    line.sendall(marshal.dumps((words, os.getcwd(), dict(os.environ))))
    if (status := int(line.recv(8))) < 0:
        os.kill(os.getpid(), -status)
    os._exit(status)


def serve(path):
    """Return a request, in a new process whose parent waits for its end."""
    import gc
    import signal

    (server := socket.socket(socket.AF_UNIX)).bind(path)
    server.listen()
    print(flush=True)
    for name in LIBRARIES.split():
        with suppress(ImportError):
            __import__(name)
    assert not {"mpi4py.MPI", "petsc4py.PETSc"} & set(sys.modules)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while server in select.select([server, sys.stdin], [], [])[0]:
        line = server.accept()[0]
        if os.fork():
            line.close()
            continue
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for number, file in enumerate(socket.recv_fds(line, 1, 3)[1]):
            os.dup2(file, number)
            os.close(file)
        request = marshal.load(line.makefile("rb"))
        ended, alive = os.pipe()
        if not (child := os.fork()):
            return request
        os.close(alive)
        if line in select.select([line, ended], [], [])[0]:  # the stand-in has been killed
            os.kill(child, signal.SIGKILL)
        with suppress(OSError):
            line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os._exit(0)


def run(words, folder, environment):
    import runpy

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    first, *rest = words
    sys.path[0] = folder if first in ("-c", "-m") else os.path.dirname(os.path.abspath(first))
    sys.argv[:] = [first, *rest[first in ("-c", "-m") :]]
    if first == "-c":
        main = sys.modules["__main__"] = type(sys)("__main__")
        exec(rest[0], vars(main))
    elif first == "-m":
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(first, run_name="__main__")


if sys.argv[2:]:
    stand_in(sys.argv[1].split(os.pathsep), sys.argv[2:])
run(*serve(sys.argv[1]))

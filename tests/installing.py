"""Install a copy of the checkout, as a user would."""

import shutil

from processes import ENVIRONMENT, ROOT, python, run

PIP = ("-m", "pip", "--disable-pip-version-check", "--quiet")


def installed(source, folder):
    """Return where a "wheel" or a "git" URL has put it, and an environment that finds it there."""
    copy, target = folder / "source", folder / "installed"
    unwanted = shutil.ignore_patterns(".*", "output", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, copy, symlinks=True, ignore=unwanted)
    if source == "wheel":
        python(*PIP, "wheel", "--no-deps", "-w", folder, copy)
        (requirement,) = folder.glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for words in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "Copy")):
            run("git", *words, cwd=copy)
        requirement = f"git+file://{copy}"
    python(*PIP, "install", "--no-deps", "--target", target, requirement)
    shutil.rmtree(copy)

    others = [p for p in ENVIRONMENT["PYTHONPATH"].split(":") if not p.startswith(str(ROOT))]
    env = ENVIRONMENT | {"PYTHONPATH": ":".join([str(target), *others])}
    assert (
        str(target)
        in python("-c", "import petsc_auxflow as a; print(a.__file__)", cwd=folder, env=env).stdout
    )
    return target, env

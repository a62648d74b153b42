"""The command line: its options files, and which options are the driver's. No PETSc is needed."""

from pathlib import Path

from ..errors import AuxFlowError
from ..textfiles import pair_options, read_options

Options = dict[str, str]

COMMAND = ("output", "overwrite", "sweep", "ranks_per_run", "help")
"""The options of the command as a whole."""
PROBLEM = ("case", "mesh", "equation", "n", "refine", "degree", "law", "load", "preset")
"""The options of one run, besides -law_*, -dirichlet_* and PETSc's."""

_DEEPEST = 10


def read_arguments(words: list[str]) -> Options:
    """Return the options, with each -options_file expanded where it stands. The last one wins."""
    return dict(_expand(pair_options(words, "command line"), 0))


def _expand(pairs: list[tuple[str, str]], depth: int) -> list[tuple[str, str]]:
    result = []
    for name, value in pairs:
        if name != "options_file":
            result.append(("help" if name == "h" else name, value))
        elif not value or depth == _DEEPEST:
            raise AuxFlowError(
                "-options_file needs the name of a file that does not include itself."
            )
        else:
            result += _expand(read_options(Path(value).expanduser()), depth + 1)
    return result


def is_for_problem(name: str) -> bool:
    """Tell whether an option describes the problem, as opposed to the solver."""
    return name in PROBLEM or name.startswith(("law_", "dirichlet_"))


def petsc_words(options: Options) -> list[str]:
    """Return the command line that PETSc is initialised with."""
    pairs = (p for p in options.items() if p[0] not in COMMAND and not is_for_problem(p[0]))
    return [word for name, value in pairs for word in (f"-{name}", value) if word]

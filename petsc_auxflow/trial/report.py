"""The tables of `auxflow run`, and its advice on making a switch permanent."""

from dataclasses import replace

from ..text.files import aligned
from .ledger import Entry, Ledger, Maker

_OPTIONS = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
_NOTHING = "auxflow: the script ran no nonlinear solver of Firedrake or DOLFINx."
_PAIRS = "  " + ", ".join(f'"{k}": "{v}"' for k, v in _OPTIONS.items())
_GIVEN = "that you give {} for the solve"
_FOR_DOLFINX = {
    Maker.PROBLEM: ["To keep this, add these to the petsc_options {}:", _PAIRS],
    Maker.USER: [
        "To keep this, add these lines, with your own names, for the SNES {}:",
        '  snes.setType("python")',
        '  snes.setPythonType("petsc_auxflow.AuxFlow")',
        "  petsc_auxflow.attach(snes, form=F, u=u, bcs=bcs)",
    ],
    Maker.NEWTON_SOLVER: [
        "DOLFINx has deprecated the NewtonSolver {}, and AuxFlow cannot take it over.",
        'Move to a NonlinearProblem, as the manual shows under "Moving from NewtonSolver":',
        "  problem = dolfinx.fem.petsc.NonlinearProblem(",
        '      F, u, bcs=bcs, petsc_options_prefix="flow_",',
        '      petsc_options=petsc_auxflow.preset("auto"),',
        "  )",
        "  problem.solve()",
    ],
}


def table(ledger: Ledger) -> list[str]:
    """Return the lines that say what each solver did."""
    rows = [["prefix", "made at", "solver", "solves", "steps", "seconds", "law mu(c)"]]
    for entry in ledger.entries.values():
        remark = entry.obstacle and f"(left alone: {entry.obstacle})"
        law = " ".join(filter(None, [entry.law, remark]))
        rows.append([*_names(entry), *_figures(entry), law])
    note = f"The seconds leave out {ledger.compiling:.1f} s of compilation."
    return [*aligned(rows), note] if ledger.entries else [_NOTHING]


def side_by_side(theirs: Ledger, ours: Ledger) -> list[str]:
    """Return the lines that compare a run with the script's own solvers and one with AuxFlow."""
    rows = [["prefix", "made at", "solver", "solves", "steps", "seconds", "answers differ by"]]
    for key, entry in (ours.entries | theirs.entries).items():
        entry = replace(ours.entries.get(key, entry), differences=entry.differences)
        pairs = zip(*(_figures(run.entries.get(key)) for run in (theirs, ours)), strict=True)
        shares = ", ".join(f"{share:.0e}" for share in entry.differences or ()) or "-"
        remark = f" (left alone: {entry.obstacle})" * bool(entry.obstacle)
        rows.append([*_names(entry), *(f"{a} | {b}" for a, b in pairs), shares + remark])
    notes = [
        "Each pair is unchanged | with AuxFlow. The seconds leave out "
        f"{theirs.compiling:.1f} | {ours.compiling:.1f} s of compilation.",
        "A difference is the largest between the last answers, as a share of each field's range.",
    ]
    return [*aligned(rows), *notes] if rows[1:] else [_NOTHING]


def _names(entry: Entry) -> list[str]:
    return [(entry.prefix or '""') + " and on" * entry.renumbered, entry.origin.place]


def _figures(entry: Entry | None) -> list[str]:
    if entry is None:
        return ["-"] * 4
    solves = f"{entry.solves}" + f" ({entry.failures} failed)" * bool(entry.failures)
    return [entry.method, solves, f"{entry.steps}", f"{entry.seconds:.2f}"]


def advice(ledger: Ledger) -> list[str]:
    """Return the lines that say which options keep the switch, and where they go."""
    entries, lines = list(ledger.entries.values()), []
    switched = [entry for entry in entries if ledger.switches and not entry.obstacle]
    for maker, (lead, *rest) in _FOR_DOLFINX.items():
        chosen = entries if maker is Maker.NEWTON_SOLVER else switched
        inside = _GIVEN if maker is Maker.PROBLEM else "that {} makes for the call"
        if places := _places([e for e in chosen if e.origin.maker is maker], inside):
            lines += ["", lead.format(places), *rest]
    switched = [entry for entry in switched if entry.origin.maker is Maker.FIREDRAKE]
    return [*lines, *(_for_firedrake(ledger, switched) if switched else ())]


def _for_firedrake(ledger: Ledger, entries: list[Entry]) -> list[str]:
    kept = {entry.prefix for entry in ledger.entries.values() if entry.obstacle}
    by_line = [entry for entry in entries if entry.renumbered or entry.prefix in kept]
    prefixes = dict.fromkeys(entry.prefix for entry in entries if entry not in by_line)
    lines = ["", "To make this permanent, pass these options:"] if prefixes else []
    for prefix in prefixes:
        lines.append("  " + " ".join(f"-{prefix}{k} {v}" for k, v in _OPTIONS.items()))
    lead = "And add" if by_line and prefixes else "Or add" if prefixes else "\nTo keep this, add"
    return [*lines, f"{lead} these to the solver_parameters {_places(by_line or entries)}:", _PAIRS]


def _places(entries: list[Entry], inside: str = _GIVEN) -> str:
    """Say where solvers were made. `inside` is for those that a library made."""
    places = (
        f"{inside.format(library)} at {place}" if library else f"at {place}"
        for place, library, *_ in (entry.origin for entry in entries)
    )
    return ", ".join(dict.fromkeys(places))

"""The forces of the fluid on its boundaries, and how well they balance the load."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ...forms.scalarise import Expr
from ...numerics import HALF_DIGITS, Array, Mask
from ..inputs.boundaries import Condition, held_directions, is_weak
from ..model.equations import Model
from ..model.impose import given_traction
from ..model.job import Job


class Forces(NamedTuple):
    """Each has a component for each of the unknown's."""

    by_piece: dict[int, Array]
    """On the pieces that have a condition."""
    unbalanced: Array
    """What they and the load leave over."""
    gross: float
    """The sum of the sizes of the loads and the reactions at all nodes."""


def forces_of(job: Job, model: Model, mu: Expr) -> Forces:
    """Return the force of the fluid on each piece.

    The reactions at the nodes are far more accurate than the stress on the facets, and balance the
    load exactly. So the stress only says how pieces share the nodes that they have in common.
    """
    size, comm = model.space.block_size, model.mesh.comm

    def nodal(form: ufl.Form) -> Array:
        return np.array(fd.assemble(form).subfunctions[0].dat.data_ro.reshape(-1, size))

    remainder = nodal(model.viscous(model.u, mu) + model.other_terms())
    gross = abs(remainder).sum() + (abs(nodal(model.load)).sum() if model.load else 0)
    space, on_facets, forces, shares = model.space.collapse(), model.finite_viscosity(), {}, {}
    beside: dict[int, Mask] = {}
    for mark, condition in ((m, c) for c in job.conditions if c.kind != "axis" for m in c.pieces):
        assert job.mesh_file is not None
        piece, held = job.mesh_file.pieces[mark], held_directions(condition, model.stokes)
        is_whole = piece.axis is None or condition.kind == "friction"
        if is_weak(condition, job.mesh_file, model.stokes):
            is_whole, beside[mark] = True, _nodes_beside(model, space, mark)
        is_held = any(held) or condition.kind == "friction"
        components = [is_held if is_whole else held[i != piece.axis] for i in range(size)]
        nodes = np.isin(np.arange(len(remainder)), fd.DirichletBC(space, 0, mark).nodes)
        shares[mark], forces[mark] = np.outer(nodes, components), np.zeros(size)
        traction = _traction(model, condition, on_facets if piece.outside else None)
        if traction is not None:
            work = fd.inner(traction, fd.TestFunction(space)) * model.weight
            loads = nodal(work * model.ds(mark) if piece.outside else work("+") * model.dS(mark))
            loads = np.nan_to_num(loads)  # a bare friction law at rest; the reactions make it up
            forces[mark] -= loads.sum(0)
            remainder -= loads
    is_free = ~np.any([_held_otherwise(job, model, remainder.shape), *shares.values()], axis=0)
    for mark, nodes in beside.items():  # Nitsche's terms reach all nodes of the cells at the wall
        shares[mark] = shares[mark] | (nodes[:, None] & is_free)
    count = sum(shares.values())
    for mark, share in shares.items():
        forces[mark] -= (remainder * share / np.maximum(count, 1)).sum(0)
    unbalanced = (remainder * is_free * (count == 0)).sum(0)
    return Forces(
        {mark: comm.allreduce(force) for mark, force in forces.items()},
        comm.allreduce(unbalanced),
        comm.allreduce(gross),
    )


def _nodes_beside(model: Model, space: WithGeometry, mark: int) -> Mask:
    """Mark the owned nodes of the cells that have a facet in a piece."""
    areas, test = model.cell_integrals(1, model.ds(mark)), fd.TestFunction(space)
    touched = fd.assemble(areas * (test[0] + fd.div(test)) * model.dx)
    return np.any(touched.dat.data_ro != 0, axis=1)


def _held_otherwise(job: Job, model: Model, shape: tuple[int, ...]) -> Mask:
    """Mark what a built-in case, a bound or a magnet's axis holds, which is no piece's force."""
    held = np.zeros(shape, dtype=bool)
    axes = (c.pieces for c in job.conditions if c.kind == "axis" and model.magnet)
    on_axis = [fd.DirichletBC(model.space, 0, pieces) for pieces in axes]
    for bc in model.bcs if job.mesh_file is None else on_axis:
        held[bc.nodes[bc.nodes < len(held)]] = True
    if model.bounds:
        u = model.solution.dat.data_ro
        near = HALF_DIGITS * model.mesh.comm.allreduce(abs(u).max(initial=0), op=max)
        held[np.any([abs(u - bound.dat.data_ro) <= near for bound in model.bounds], axis=0)] = True
    return held


def _traction(model: Model, condition: Condition, mu: Expr) -> Expr:
    """Return the traction that is given, and with a viscosity, the stress's where u is held."""
    held, given = held_directions(condition, model.stokes), given_traction(model, condition)
    if not any(held) or mu is None:
        return given
    n = fd.FacetNormal(model.mesh)
    whole = model.traction(mu, n)
    if not model.stokes:
        return whole
    normal = fd.dot(whole, n) * n
    part = whole if all(held) else normal if held.normal else whole - normal
    return part if given is None else part + given

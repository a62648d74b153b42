"""Quadrature rules and mesh tags: made explicit before the analysis, and given back after it."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ffcx.element_interface import create_quadrature
from ufl.algorithms import compute_form_data, expand_derivatives, extract_elements
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.utils.sorting import canonicalize_metadata

from ...numerics import Array

_ESTIMATE = "estimated_polynomial_degree"
_WHOLE = ("everywhere", "otherwise")


def with_explicit_degrees(form: Any) -> Any:
    """Write into each integral the degree that FFCx gives it, which its parts would not get."""
    estimates = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_append_everywhere_integrals=False,
    ).integral_data
    grouped = group_form_integrals(
        expand_derivatives(form), form.ufl_domains(), do_append_everywhere_integrals=False
    )
    integrals = []
    for integral in grouped.integrals():
        metadata = integral.metadata()
        degrees = [
            np.max(compiled.metadata()[_ESTIMATE])
            for data in estimates
            for compiled in data.integrals
            if _is_same_part(compiled, integral)
        ]
        if own := [e for e in extract_elements(integral) if e.has_custom_quadrature]:
            metadata = metadata | {"quadrature_degree": own[0].degree}
        elif metadata.get("quadrature_degree", -1) < 0:
            metadata = metadata | {"quadrature_degree": int(max(degrees, default=0))}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(list(_one_region_each(integrals)))


def _is_same_part(compiled: Any, integral: Any) -> bool:
    given = {key: value for key, value in compiled.metadata().items() if key != _ESTIMATE}
    return (
        compiled.integral_type() == integral.integral_type()
        and bool(set(compiled.subdomain_id()) & set(integral.subdomain_id()))
        and canonicalize_metadata(given) == canonicalize_metadata(integral.metadata())
    )


def points_of(
    integral: Any, rule: dict[str, Any], cell: str, spaces: list[Any]
) -> tuple[Array, ...]:
    """Return the reference points and the weights that FFCx uses for an integral."""
    elements = [space.ufl_element() for space in spaces]
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            return tuple(element.custom_quadrature())
    scheme = rule.get("quadrature_rule", "default")
    if scheme == "custom":
        return rule["quadrature_points"], rule["quadrature_weights"]
    if scheme == "vertex":
        points = basix.geometry(basix.CellType[cell])
        return points, np.full(len(points), basix.cell.volume(basix.CellType[cell]) / len(points))
    return tuple(create_quadrature(cell, rule["quadrature_degree"], scheme, elements))


def _regions(integral: Any) -> list[Any]:
    ids = integral.subdomain_id()
    return ["everywhere" if i in _WHOLE else i for i in (ids if isinstance(ids, tuple) else [ids])]


def _one_region_each(integrals: Iterable[Any]) -> Iterable[Any]:
    return (i.reconstruct(subdomain_id=region) for i in integrals for region in _regions(i))


class Regions:
    """The cells or facets under each number. UFL drops mesh tags when it groups integrals."""

    def __init__(self) -> None:
        self._entities: dict[str, dict[int, Any]] = {}

    def adopt(self, form: Any) -> Any:
        """Note a form's regions. A number that another form uses otherwise becomes a new one."""
        tags, integrals = form.subdomain_data()[form.ufl_domain()], []
        for integral in _one_region_each(form.integrals()):
            kind, number = integral.integral_type(), integral.subdomain_id()
            if number != "everywhere":
                data = next(filter(lambda data: data is not None, tags[kind]), None)
                found = dict(get_integration_domains(fem.IntegralType[kind], data, [number]))
                entities = np.ravel(found.get(number, [])).astype(np.int32)
                number = self._number(kind, number, entities, form.ufl_domain().ufl_cargo().comm)
            integrals.append(integral.reconstruct(subdomain_id=number))
        return ufl.Form(integrals)

    def _number(self, kind: str, number: int, entities: Any, comm: Any) -> int:
        known = self._entities.setdefault(kind, {})
        while comm.allreduce(not np.array_equal(known.setdefault(number, entities), entities)):
            number += 1
        return number

    def cells(self, integral: Any, count: int) -> Any:
        """Return the owned cells of an integral, of which there are `count` in all."""
        everywhere = np.arange(count, dtype=np.int32)
        regions = _regions(integral)
        parts = [everywhere if r == "everywhere" else self._entities["cell"][r] for r in regions]
        return np.unique(np.concatenate(parts))

    def tagged(self, form: Any) -> Any:
        """Return a form that DOLFINx can compile."""
        integrals = list(_one_region_each(form.integrals()))
        used = {(i.integral_type(), i.subdomain_id()) for i in integrals}
        data = {
            kind: [(n, entities) for n, entities in known.items() if (kind, n) in used]
            for kind, known in self._entities.items()
        }
        return ufl.Form(
            [
                ufl.Integral(
                    *(i.integrand(), i.integral_type(), i.ufl_domain(), i.subdomain_id()),
                    i.metadata(),
                    data.get(i.integral_type()) or None,
                )
                for i in integrals
            ]
        )

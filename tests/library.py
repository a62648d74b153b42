"""One spelling for the forms that run under both libraries. It is Firedrake's, with a few verbs."""

from importlib.util import find_spec

IS_FIREDRAKE = find_spec("dolfinx") is None

if not IS_FIREDRAKE:
    from fenicsx.spelling import *
else:
    from firedrake import *
    from firedrake.mesh import plex_from_cell_list

    def space_of(u):
        return u.function_space()

    def mesh_of(u):
        return u.function_space().mesh().unique()

    def array_of(u):
        return u.dat.data

    def interpolate_into(u, expr):
        return u.interpolate(expr)

    def integral(form):
        return assemble(form)

    def mesh_from(points, triangles):
        return Mesh(plex_from_cell_list(2, triangles, points, COMM_WORLD))

    def with_regions(mesh, border, left, right):
        """Number the cells on either side of x = border."""
        space, x = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)[0]
        sides = [
            Function(space).interpolate(conditional(s * (x - border) > 0, 1, 0)) for s in (-1, 1)
        ]
        return RelabeledMesh(mesh, sides, [left, right])

"""A Firedrake mesh with its linear elements, and the way between its vertex order and the file's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..errors import InputError, suggest
from ..geometry.arrays import MeshArrays
from ..geometry.transfer import interpolation_matrix
from ..runtime.parallel import on_root
from ..runtime.reuse import reused
from ..solvers.operators import Map, Space
from .backend import fd
from .plex import arrays_from_mesh, mesh_from_arrays

T = TypeVar("T")

_CELLS_PER_RANK = 8


def lumped(measure: Any) -> Any:
    """The measure with quadrature at the vertices."""
    return measure(scheme="lump", degree=1)


class Domain:
    """The body. A *local* array holds a value for each vertex that this rank owns, in Firedrake's order.

    Attributes:
        arrays: The whole mesh in the file's order, on every rank.
        file_index: For each local vertex, its row in ``arrays.points``.
        file_index_with_halo: The same, followed by the rows of the neighbours that other ranks own.
    """

    def __init__(self, mesh: Any, arrays: MeshArrays, file_index: np.ndarray) -> None:
        self.mesh, self.arrays, self.comm = mesh, arrays, mesh.comm
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.size = self.space.dof_dset.size
        self.file_index_with_halo = file_index
        self.file_index = file_index[: self.size]
        self.vectors = Space(self.comm)
        mesh._fdotinv_domain = self

    @classmethod
    def from_arrays(cls, arrays: MeshArrays, comm: Any = None, *, overlap: bool = True) -> "Domain":
        comm = comm or fd.COMM_WORLD
        if comm.size > 1 and len(arrays.cells) < _CELLS_PER_RANK * comm.size:
            raise InputError(
                f"A mesh of {len(arrays.cells)} cells is too small for {comm.size} ranks. "
                f"Use at most {max(1, len(arrays.cells) // _CELLS_PER_RANK)}."
            )
        mesh, file_index = mesh_from_arrays(arrays, comm, overlap=overlap)
        return cls(mesh, arrays, file_index)

    @classmethod
    def of(cls, mesh: Any) -> "Domain":
        """The domain of any Firedrake mesh. If we did not build it, Firedrake's order is the file's."""
        if isinstance(mesh, Domain):
            return mesh
        if isinstance(mesh, MeshArrays):
            return reused("domain", mesh, lambda: cls.from_arrays(mesh, overlap=False))  # for our own forms
        if not hasattr(mesh, "coordinates"):
            raise InputError(
                f"Expected a mesh, not {type(mesh).__name__}. Open a file with fdotinv.read_mesh."
            )
        corners = mesh.coordinates.cell_node_map().arity
        coordinates = mesh.coordinates.dat.data_ro_with_halos
        if coordinates.ndim != 2 or corners != coordinates.shape[1] + 1 or not mesh.ufl_cell().is_simplex:
            raise InputError("The mesh must be made of straight triangles in 2D or tetrahedra in 3D.")
        if "Discontinuous" in mesh.coordinates.ufl_element().family():
            raise InputError(
                "This mesh is periodic, or has discontinuous coordinates. fdotinv images a body whose every "
                "vertex has one position: use a mesh that is not periodic."
            )
        known = getattr(mesh, "_fdotinv_domain", None)
        if known is None:
            return cls(mesh, *arrays_from_mesh(mesh))
        owned = coordinates[: known.size]
        if not known.vectors.total(int(np.any(owned != known.points))):
            return known
        moved = np.column_stack([known.gather(axis) for axis in owned.T])
        return cls(mesh, replace(known.arrays, points=moved), known.file_index_with_halo)

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the local vertices."""
        return self.arrays.points[self.file_index]

    @cached_property
    def mass(self) -> np.ndarray:
        """The volume that each local vertex stands for."""
        return fd.assemble(fd.TestFunction(self.space) * lumped(fd.dx)).dat.data_ro.copy()

    @cached_property
    def cell_space(self) -> Any:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def cell_gradient(self) -> Any:
        """The PETSc matrix that integrates a field's gradient over each cell."""
        direction = fd.TestFunction(fd.VectorFunctionSpace(self.mesh, "DG", 0))
        form = fd.inner(fd.grad(fd.TrialFunction(self.space)), direction) * fd.dx(degree=0)
        return fd.assemble(form, mat_type="aij").petscmat

    @cached_property
    def cell_vertices(self) -> np.ndarray:
        """For each of this rank's cells in ``cell_space``, halo included, its vertices in the file."""
        vertices = self.file_index_with_halo[self.space.cell_node_map().values_with_halo]
        return vertices[np.argsort(self.cell_space.cell_node_map().values_with_halo.ravel())]

    def cell_means(self, local: np.ndarray) -> np.ndarray:
        """On each of this rank's own cells, in the order of ``cell_space``."""
        means = np.empty(self.cell_space.dof_dset.size)
        corners = self.function(local).dat.data_ro_with_halos[self.space.cell_node_map().values]
        means[self.cell_space.cell_node_map().values.ravel()] = corners.mean(axis=1)
        return means

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """From the file's order to local."""
        return np.asarray(values)[self.file_index]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """From local to the file's order, on every rank. Vertices that no cell uses get 0."""
        return self._in_file_order(self.comm.allgather((self.file_index, local)))

    def on_root(self, work: Callable[..., T], *local: np.ndarray) -> T:
        """Do ``work`` on the first rank, which alone gets each ``local`` array in the file's order.

        Every rank gets the value, whose large arrays a machine holds only once.
        """
        parts = [self.comm.gather((self.file_index, values)) for values in local]
        return on_root(lambda: work(*map(self._in_file_order, parts)), self.comm)

    def _in_file_order(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        values = np.zeros(len(self.arrays.points))
        for index, part in parts:
            values[index] = part
        return values

    def sampling(self, points: np.ndarray) -> sparse.csr_matrix:
        """From vertex values in the file's order to those at ``points``, which every rank gives alike."""
        return self.on_root(lambda: interpolation_matrix(self.arrays, points))

    def function(self, local: np.ndarray, name: str | None = None) -> Any:
        function = fd.Function(self.space, name=name)
        function.dat.data_wo[:] = local
        return function

    def cell_function(self, values: np.ndarray) -> Any:
        """A ``Function`` that is constant on each of this rank's own cells."""
        function = fd.Function(self.cell_space)
        function.dat.data_wo[:] = values
        return function

    def cell_values(self, expression: Any) -> np.ndarray:
        """A UFL expression at the centroid of each of this rank's own cells."""
        return fd.Function(self.cell_space).interpolate(expression).dat.data_ro.copy()

    def coefficient(self, value: Any, what: str) -> Any:
        """A ``Function`` from a number, ``{region: value}``, vertex values in the file's order, a function
        of an array of points, or a UFL expression. Regions of cells give one value a cell."""
        if isinstance(value, Mapping) and self.arrays.cell_regions is not None:
            function = fd.Function(self.cell_space)
            function.dat.data_wo_with_halos[:] = self._by_region(value, what)(self.cell_labels)
            return function
        if isinstance(value, fd.Function) and value.function_space() == self.cell_space:
            return value.copy(deepcopy=True)
        return self.function(self.local(value, what))

    def local(self, value: Any, what: str) -> np.ndarray:
        """Local vertex values from anything that ``coefficient`` takes."""
        if hasattr(value, "ufl_shape"):
            return fd.Function(self.space).interpolate(value).dat.data_ro.copy()
        arrays = self.arrays
        if isinstance(value, Mapping):
            return self._at_vertices(self._by_region(value, what))
        values = np.asarray(value(arrays.points) if callable(value) else value, dtype=float)
        if values.shape not in ((), (len(arrays.points),)):
            raise InputError(
                f"{what} has shape {values.shape}, but the mesh has {len(arrays.points)} vertices."
            )
        if not np.isfinite(values[arrays.used] if values.ndim else values).all():
            raise InputError(f"{what} holds NaN or infinity.")
        return self.scatter(np.broadcast_to(values, len(arrays.points)))

    def mask(self, where: Any, what: str) -> np.ndarray:
        """The local vertices in a list of regions, or those at which what ``local`` takes is true."""
        if not isinstance(where, list | tuple) or len(where) == len(self.arrays.points):
            return self.local(where, what) != 0
        return self._at_vertices(self._by_region(dict.fromkeys(where, 1.0), what, others=0.0)) > 0

    @cached_property
    def region_labels(self) -> list[int]:
        return self.on_root(lambda: self.arrays.region_labels)

    @cached_property
    def cell_labels(self) -> np.ndarray:
        """The region of each of this rank's cells in ``cell_space``, halo included."""

        def keys(cells: np.ndarray) -> np.ndarray:
            ordered = np.ascontiguousarray(np.sort(cells, axis=1), dtype=np.int32)
            return ordered.view(f"S{4 * cells.shape[1]}").ravel()

        assert self.arrays.cell_regions is not None
        rows = self._touching_cells
        in_file = keys(self.arrays.cells[rows])
        order = np.argsort(in_file)
        return self.arrays.cell_regions[
            rows[order[np.searchsorted(in_file[order], keys(self.cell_vertices))]]
        ]

    @cached_property
    def cell_regions(self) -> np.ndarray:
        """For each of this rank's own cells, the place of its region in ``region_labels``; or zeros."""
        own, arrays = slice(self.cell_space.dof_dset.size), self.arrays
        if arrays.cell_regions is not None:
            return np.searchsorted(self.region_labels, self.cell_labels[own])
        if arrays.vertex_regions is None:
            return np.zeros(own.stop, dtype=int)
        return np.searchsorted(
            self.region_labels, np.sort(arrays.vertex_regions[self.cell_vertices[own]])[:, 1]
        )

    def _by_region(self, values: Mapping[Any, float], what: str, others: float | None = None) -> Map:
        """From labels to their values."""
        present, names = self.region_labels, self.arrays.region_names
        if not present:
            raise InputError(f"{what} is given by region, but the mesh has no region labels.")
        numbers = {name.lower(): label for label, name in names.items()}
        numbers |= {str(label): label for label in present}
        table = {} if others is None else dict.fromkeys(present, others)
        for key, value in values.items():
            if str(key).lower() not in numbers:
                raise InputError(f"{what}: the mesh has no region '{key}'. {suggest(str(key), numbers)}")
            table[numbers[str(key).lower()]] = float(value)
        if missing := [names.get(n, str(n)) for n in present if n not in table]:
            raise InputError(f"{what} has no value for these regions of the mesh: {', '.join(missing)}.")
        return lambda labels: np.array([table[label] for label in present])[np.searchsorted(present, labels)]

    def _at_vertices(self, of_labels: Map) -> np.ndarray:
        """Local values. Where the cells have the labels, their mean by volume round each vertex."""
        arrays = self.arrays
        if (of_cells := arrays.cell_regions) is not None:
            return self.scatter(self.on_root(lambda: arrays.at_vertices(of_labels(of_cells))))
        assert arrays.vertex_regions is not None
        return of_labels(self.scatter(arrays.vertex_regions))

    @property
    def _touching_cells(self) -> np.ndarray:
        """The rows of the file's cells that may be this rank's."""
        here = np.zeros(len(self.arrays.points), dtype=bool)
        here[self.file_index_with_halo] = True
        return np.flatnonzero(here[self.arrays.cells[:, 0]])

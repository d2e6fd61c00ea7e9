"""The space of vertices on the cortex, and of any voxels in structures below it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.formats import cifti, gifti
from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT, GrayAxis, Structure
from hcica_nipype.spaces.grayordinates.mesh import Mesh
from hcica_nipype.spaces.grayordinates.mesh_files import find_surfaces, how_to_get_meshes, read_meshes
from hcica_nipype.spaces.grayordinates.smoothing import MeshKernel, pooling_kernel, smoothing_kernel
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.scene import Scene
from hcica_nipype.spaces.space import Anatomy, FilePath, Intent, Tissues
from hcica_nipype.spaces.volumes.grid import Grid
from hcica_nipype.spaces.volumes.smoothing import POOL_WIDTHS, GridSmoother, neighbour_table
from hcica_nipype.stats.clusters import Enhancement, connected_parts

_MESH_POOL_WIDTHS = (4, 8)  # FWHM, in the spacing of the vertices
_VOLUME_POWER = 2 / 3  # makes an area of a volume, so that one maximum is fair to both
_HEMI = {LEFT: "hemi-L_", RIGHT: "hemi-R_"}


@dataclass(frozen=True, eq=False)
class Part:
    """The columns of a space that belong to one structure."""

    structure: Structure
    span: slice
    indices: NDArray
    mesh: Mesh | None


@dataclass(frozen=True, eq=False)
class GraySpace(ListedSpace[GrayAxis]):
    meshes: Mapping[str, Mesh] = field(default_factory=dict)
    """By structure: for all surfaces, or for none."""
    mesh_files: tuple[str, ...] = ()
    """Where they were read from, unless they were stored."""

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        axis = GrayAxis.from_arrays(arrays)
        names = [name for name in axis.surfaces if f"vertices_{name}" in arrays]
        meshes = {name: Mesh(arrays[f"vertices_{name}"], arrays[f"triangles_{name}"]) for name in names}
        return cls(axis, arrays["axis_mask"], meshes)

    def to_arrays(self) -> dict[str, NDArray]:
        arrays = super().to_arrays()
        for name, mesh in self.meshes.items():
            arrays |= {f"vertices_{name}": mesh.vertices, f"triangles_{name}": mesh.triangles}
        return arrays

    @property
    def surface_files(self) -> tuple[str, ...]:
        return self.mesh_files

    @cached_property
    def structures(self) -> list[Part]:
        """Those with a column in the mask."""
        starts = self.axis.starts
        firsts = np.searchsorted(self.columns, starts).tolist()
        return [
            Part(
                one,
                slice(firsts[number], firsts[number + 1]),
                one.indices[self.mask[starts[number] : starts[number + 1]]],
                self.meshes.get(one.name) if one.n_vertices else None,
            )
            for number, one in enumerate(self.axis.structures)
            if firsts[number] < firsts[number + 1]
        ]

    @cached_property
    def _voxel_volume(self) -> float:
        return Grid(self.axis.shape, self.axis.affine).voxel_volume

    @cached_property
    def positions(self) -> NDArray:
        positions = np.full((self.size, 3), np.nan)
        for part in self.structures:
            if part.mesh:
                positions[part.span] = part.mesh.vertices[part.indices]
            elif not part.structure.n_vertices:
                positions[part.span] = apply_affine(self.axis.affine, part.indices)
        return positions

    @property
    def no_geometry(self) -> str | None:
        return how_to_get_meshes(self.axis) if self.axis.surfaces and not self.meshes else None

    @cached_property
    def _on_surface(self) -> NDArray:
        return np.array([bool(one.n_vertices) for one in self.axis.structures])[self.axis.owners[self.mask]]

    @cached_property
    def extents(self) -> NDArray:
        """Areas: a vertex's, or that of a voxel's face."""
        extents = np.where(self._on_surface, 1, self._voxel_volume**_VOLUME_POWER)
        for part in self.structures:
            if part.mesh:
                extents[part.span] = part.mesh.areas[part.indices]
        return extents

    @property
    def spacing(self) -> float | None:
        return None if self.no_geometry else float(np.sqrt(self.extents.mean()))

    @cached_property
    def _neighbours(self) -> NDArray:
        """Within each structure. Vertices without a mesh have none."""
        width = max([6, *(mesh.neighbours.shape[1] for mesh in self.meshes.values())])
        table = np.full((self.size, width), self.size, np.uint32)
        for part in self.structures:
            columns = np.arange(part.span.start, part.span.stop)
            if part.mesh:
                of_vertex = np.full(len(part.mesh.vertices) + 1, self.size)
                of_vertex[part.indices] = columns
                own = of_vertex[part.mesh.neighbours[part.indices]]
            elif part.structure.n_vertices:
                continue
            else:
                own = np.append(columns, self.size)[neighbour_table(part.indices)]
            table[part.span, : own.shape[1]] = own
        return table

    @cached_property
    def enhancement(self) -> Enhancement | None:
        if self.no_geometry:
            return None
        about: dict[str, Any] = {"E": 1, "H": 2, "Extent": "area in square mm", "Integration": "exact"}
        in_words = "E = 1, H = 2, with extent as area"
        if not self._on_surface.all():
            about["SubcorticalExtent"] = "volume in cubic mm, to the power 2/3, within a structure"
            in_words += ", and within subcortical structures as volume to the power 2/3"
        extents = np.where(self._on_surface, self.extents, self._voxel_volume)
        return Enhancement(
            self._neighbours, extents, np.where(self._on_surface, 1, _VOLUME_POWER), about, in_words
        )

    def parts(self, columns: NDArray) -> NDArray:
        parts = connected_parts(columns, self._neighbours)
        if self.no_geometry:
            return np.where(self._on_surface[columns], -1 - self.axis.owners[self.columns[columns]], parts)
        return parts

    @property
    def cluster_columns(self) -> dict[str, str]:
        return {
            "structure": "As CIFTI names it.",
            "vertex": "The peak's, counted from 0 over the whole mesh; n/a for a voxel.",
            "area_mm2": "The cluster's area in square mm; n/a for voxels, or without a mesh.",
        }

    def measure_cluster(self, columns: NDArray, peak: int) -> dict[str, Any]:
        structure, vertex = self.axis.locate(self.columns[peak])
        if vertex is None:
            return {"structure": structure.name, "volume_mm3": round(len(columns) * self._voxel_volume, 3)}
        area = round(float(self.extents[columns].sum()), 3) if self.meshes else None
        return {"structure": structure.name, "vertex": vertex, "area_mm2": area}

    @property
    def methods(self) -> dict[str, str]:
        below = ", and within each subcortical structure," * (not self._on_surface.all())
        joined = (
            "taken together in each hemisphere, for want of a mesh"
            if self.no_geometry
            else "joined along the mesh"
        )
        return {"smoothed": f"along the cortical mesh{below}", "joined": joined + below.rstrip(",")}

    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        if self.no_geometry:
            raise InputError(f"Smoothing by {fwhm:g} mm needs meshes. {self.no_geometry} Or set --fwhm 0.")
        widths = fwhm / voxel_sizes(self.axis.affine)
        kernels = [
            smoothing_kernel(part.mesh, float(fwhm)) if part.mesh else GridSmoother(part.indices, widths)
            for part in self.structures
        ]

        def smooth(series: NDArray, usable: NDArray) -> None:
            for part, kernel in zip(self.structures, kernels, strict=True):
                own = series[:, part.span]
                if isinstance(kernel, GridSmoother):
                    kernel.in_place(own, usable[part.span])
                    continue
                weights = usable[None, part.span].astype(series.dtype)
                kernel(weights, part.indices, weights)
                kernel(own, part.indices, own)
                own *= usable[part.span] / np.maximum(weights, np.finfo(np.float32).tiny)

        return smooth

    def _pool(self, in_spacings: float, in_voxels: float) -> Callable[[NDArray], NDArray]:
        kernels = [
            pooling_kernel(part.mesh, in_spacings * part.mesh.spacing)
            if part.mesh
            else GridSmoother(part.indices, in_voxels)
            for part in self.structures
        ]

        def pool(maps: NDArray) -> NDArray:
            sums = np.empty(maps.shape, maps.dtype)
            for part, kernel in zip(self.structures, kernels, strict=True):
                if isinstance(kernel, MeshKernel):
                    kernel(maps[:, part.span], part.indices, sums[:, part.span])
                else:
                    sums[:, part.span] = kernel(maps[:, part.span])
            return sums

        return pool

    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        return [] if self.no_geometry else list(map(self._pool, _MESH_POOL_WIDTHS, POOL_WIDTHS))

    def tissues(self, name: str | None) -> Tissues | None:
        """All of it is grey matter, and none is the brain's edge."""
        from hcica_nipype.spaces.volumes.anatomy import is_mni_cortex  # slow to import

        if len(self.meshes) < 2 or not is_mni_cortex(self.positions[self._on_surface]):
            return None
        return Tissues(np.ones(self.size), np.full(self.size, np.inf))

    def scene(self, name: str | None) -> Scene | None:
        from hcica_nipype.spaces.grayordinates.views import GrayScene

        if self.no_geometry:
            return None
        cortex = [
            (part.structure, part.mesh, part.indices, part.span) for part in self.structures if part.mesh
        ]
        below = np.flatnonzero(~self._on_surface)
        return GrayScene(cortex, below, self.positions[below], Grid(self.axis.shape, self.axis.affine))

    def files(self, stem: FilePath) -> list[Path]:
        if not self.axis.is_gifti:
            return [Path(f"{stem}.dscalar.nii")]
        name = Path(stem).name
        later = re.search(r"(?:^|(?<=_))(?:stat-|desc-|[^_]*$)", name)  # BIDS puts hemi before these
        place = later.start() if later else 0
        return [
            Path(stem).with_name(f"{name[:place]}{_HEMI.get(one.name, '')}{name[place:]}.func.gii")
            for one in self.axis.structures
        ]

    def _write(self, files: list[Path], maps: NDArray, names: Sequence[str], intent: Intent | None) -> None:
        if not self.axis.is_gifti:
            cifti.write_scalars(files[0], self.axis, maps, names)
            return
        for path, image in zip(files, gifti.gifti_images(self.axis, maps, names, intent), strict=True):
            image.to_filename(path)

    def _image(self, maps: NDArray, names: Sequence[str]) -> Any:
        if not self.axis.is_gifti:
            return cifti.cifti_image(self.axis, maps, names)
        images = gifti.gifti_images(self.axis, maps, names)
        return gifti.Hemispheres(*images) if len(images) == 2 else images[0]


def gray_space(axis: GrayAxis, mask: NDArray, anatomy: Anatomy) -> tuple[GraySpace, list[str]]:
    """With the meshes that are given or can be found; and notices."""
    files, notices = find_surfaces(axis, anatomy)
    meshes, doubts = read_meshes(axis, files)
    return GraySpace(axis, mask, meshes, files), [*notices, *doubts]

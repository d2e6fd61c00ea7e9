"""Describe the cortical vertices and subcortical voxels that are analysed if the runs are CIFTI or GIFTI files."""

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
from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT, GrayAxis
from hcica_nipype.spaces.grayordinates.mesh import Mesh, Part
from hcica_nipype.spaces.grayordinates.mesh_files import find_surfaces, how_to_get_meshes, read_meshes
from hcica_nipype.spaces.grayordinates.smoothing import MeshSmoother, pooling_kernel, smoothing_kernel
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.scene import Scene
from hcica_nipype.spaces.space import Anatomy, FilePath, Intent, Tissues
from hcica_nipype.spaces.volumes.grid import Grid
from hcica_nipype.spaces.volumes.smoothing import POOL_WIDTHS, GridSmoother, neighbour_table
from hcica_nipype.stats.clusters import Enhancement, connected_parts

_MESH_POOL_WIDTHS = (4, 8)  # FWHMs of the sparse model's search for wide effects, in vertex spacings
_VOLUME_POWER = 2 / 3  # converts a volume to an area, so that cortical and subcortical clusters compare
_HEMI = {LEFT: "hemi-L_", RIGHT: "hemi-R_"}


@dataclass(frozen=True, eq=False)
class GraySpace(ListedSpace[GrayAxis]):
    """Describe the cortical vertices and subcortical voxels that a study analyses, with their meshes if available."""

    meshes: Mapping[str, Mesh] = field(default_factory=dict)
    """The mesh of each surface, keyed by the name of its structure. It is empty if no meshes were found."""
    surface_files: tuple[str, ...] = ()
    """The files that the meshes were read from. It is empty if the meshes came from a saved fit."""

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

    @cached_property
    def structures(self) -> list[Part]:
        """Return a `Part` for each brain structure that has at least one vertex or voxel inside the mask."""
        starts = self.axis.starts
        firsts = np.searchsorted(self.columns, starts).tolist()
        parts = []
        for number, structure in enumerate(self.axis.structures):
            span = slice(firsts[number], firsts[number + 1])
            if span.start == span.stop:
                continue
            in_mask = self.mask[starts[number] : starts[number + 1]]
            mesh = self.meshes.get(structure.name) if structure.n_vertices else None
            parts.append(Part(structure, span, structure.indices[in_mask], mesh))
        return parts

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
    def missing_geometry_reason(self) -> str | None:
        return how_to_get_meshes(self.axis) if self.axis.surfaces and not self.meshes else None

    @cached_property
    def _on_surface(self) -> NDArray:
        """Return booleans (size,) that are true for cortical vertices and false for subcortical voxels."""
        is_surface = np.array([bool(structure.n_vertices) for structure in self.axis.structures])
        return is_surface[self.axis.owners[self.mask]]

    @cached_property
    def extents(self) -> NDArray:
        """Return the area (size,) in mm² of each vertex, or of one face of each voxel.

        Without a mesh, each vertex counts as 1.
        """
        extents = np.where(self._on_surface, 1, self._voxel_volume**_VOLUME_POWER)
        for part in self.structures:
            if part.mesh:
                extents[part.span] = part.mesh.areas[part.indices]
        return extents

    @property
    def spacing(self) -> float | None:
        return None if self.missing_geometry_reason else float(np.sqrt(self.extents.mean()))

    @cached_property
    def _neighbours(self) -> NDArray:
        """Return a table of each grayordinate's neighbours within its brain structure, padded with the value `size`.

        Vertices have no neighbours if there is no mesh.
        """
        width = max([6, *(mesh.neighbours.shape[1] for mesh in self.meshes.values())])
        table = np.full((self.size, width), self.size, np.uint32)
        for part in self.structures:
            if part.mesh:
                column_of_vertex = np.full(len(part.mesh.vertices) + 1, self.size)
                column_of_vertex[part.indices] = part.columns
                neighbours = column_of_vertex[part.mesh.neighbours[part.indices]]
            elif part.structure.n_vertices:
                continue
            else:
                neighbours = np.append(part.columns, self.size)[neighbour_table(part.indices)]
            table[part.span, : neighbours.shape[1]] = neighbours
        return table

    @cached_property
    def enhancement(self) -> Enhancement | None:
        """Set up TFCE, with area as a cluster's extent on the cortex, and volume to the power 2/3 below it.

        Return None if there are no meshes.
        """
        if self.missing_geometry_reason:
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

    def cluster_labels(self, columns: NDArray) -> NDArray:
        """Group the given grayordinates (indices) into connected clusters, and return the cluster label of each.

        Without a mesh, neighbours are unknown, so all given vertices of one hemisphere form one cluster.
        """
        parts = connected_parts(columns, self._neighbours)
        if self.missing_geometry_reason:
            return np.where(self._on_surface[columns], -1 - self.axis.owners[self.columns[columns]], parts)
        return parts

    @property
    def cluster_columns(self) -> dict[str, str]:
        return {
            "structure": "The brain structure that holds the peak, by its CIFTI name.",
            "vertex": "The index of the peak's vertex, counted from 0 over the whole mesh; n/a for a voxel.",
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
        smoothed = "along the cortical mesh"
        joined = "joined along the mesh"
        if self.missing_geometry_reason:
            joined = "taken together in each hemisphere, for want of a mesh"
        if not self._on_surface.all():
            smoothed += ", and within each subcortical structure,"
            joined += ", and within each subcortical structure"
        return {"smoothed": smoothed, "joined": joined}

    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        """Return a function that smooths a run in place by `fwhm` mm, separately within each brain structure."""
        if self.missing_geometry_reason:
            raise InputError(
                f"Smoothing by {fwhm:g} mm needs meshes. {self.missing_geometry_reason} Or set --fwhm 0."
            )
        widths = fwhm / voxel_sizes(self.axis.affine)
        smoothers: list[MeshSmoother | GridSmoother] = [
            MeshSmoother(smoothing_kernel(part.mesh, float(fwhm)), part.indices)
            if part.mesh
            else GridSmoother(part.indices, widths)
            for part in self.structures
        ]

        def smooth(series: NDArray, usable: NDArray) -> None:
            for part, smoother in zip(self.structures, smoothers, strict=True):
                smoother.in_place(series[:, part.span], usable[part.span])

        return smooth

    def _pool(self, in_spacings: float, in_voxels: float) -> Callable[[NDArray], NDArray]:
        """Return a function that takes Gaussian-weighted local sums of maps (n, size) within each brain structure.

        The FWHM is `in_spacings` times the vertex spacing on the cortex, and `in_voxels` voxels in the subcortex.
        """
        smoothers: list[MeshSmoother | GridSmoother] = [
            MeshSmoother(pooling_kernel(part.mesh, in_spacings * part.mesh.spacing), part.indices)
            if part.mesh
            else GridSmoother(part.indices, in_voxels)
            for part in self.structures
        ]

        def pool(maps: NDArray) -> NDArray:
            sums = np.empty(maps.shape, maps.dtype)
            for part, smoother in zip(self.structures, smoothers, strict=True):
                smoother.write_sums(maps[:, part.span], sums[:, part.span])
            return sums

        return pool

    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        return [] if self.missing_geometry_reason else list(map(self._pool, _MESH_POOL_WIDTHS, POOL_WIDTHS))

    def tissues(self, name: str | None) -> Tissues | None:
        """Treat every grayordinate as grey matter far from the brain's edge.

        Return None unless there are meshes of both hemispheres in MNI space.
        """
        from hcica_nipype.spaces.volumes.anatomy import is_mni_cortex  # slow to import

        if len(self.meshes) < 2 or not is_mni_cortex(self.positions[self._on_surface]):
            return None
        return Tissues(np.ones(self.size), np.full(self.size, np.inf))

    def scene(self, name: str | None) -> Scene | None:
        """Return the cortical views and subcortical slices for the report, or None if there are no meshes."""
        from hcica_nipype.spaces.grayordinates.views import GrayScene

        if self.missing_geometry_reason:
            return None
        return GrayScene(self.structures, Grid(self.axis.shape, self.axis.affine))

    def files(self, stem: FilePath) -> list[Path]:
        """Return the output paths for the path `stem`: one CIFTI dscalar file, or a GIFTI file for each hemisphere."""
        if not self.axis.is_gifti:
            return [Path(f"{stem}.dscalar.nii")]
        name = Path(stem).name
        # BIDS puts the hemi entity before the stat and desc entities, and before the suffix.
        later = re.search(r"(?:^|(?<=_))(?:stat-|desc-|[^_]*$)", name)
        place = later.start() if later else 0
        return [
            Path(stem).with_name(f"{name[:place]}{_HEMI.get(structure.name, '')}{name[place:]}.func.gii")
            for structure in self.axis.structures
        ]

    def _write(
        self, files: list[Path], maps: NDArray, fill: float, names: Sequence[str], intent: Intent | None
    ) -> None:
        maps, names = self._on_axis(maps, fill, names)
        if not self.axis.is_gifti:
            cifti.write_scalars(files[0], self.axis, maps, names)
            return
        for path, image in zip(files, gifti.gifti_images(self.axis, maps, names, intent), strict=True):
            image.to_filename(path)

    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        maps, names = self._on_axis(maps, fill)
        if not self.axis.is_gifti:
            return cifti.cifti_image(self.axis, maps, names)
        images = gifti.gifti_images(self.axis, maps, names)
        return gifti.Hemispheres(*images) if len(images) == 2 else images[0]


def gray_space(axis: GrayAxis, mask: NDArray, anatomy: Anatomy) -> tuple[GraySpace, list[str]]:
    """Combine the analysed grayordinates with the meshes that are given or can be found, and return notices too."""
    files, notices = find_surfaces(axis, anatomy)
    meshes, shape_notices = read_meshes(axis, files)
    return GraySpace(axis, mask, meshes, files), [*notices, *shape_notices]

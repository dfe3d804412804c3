"""Bounds on sets of cells, built once, with which a search leaves most of the plumes unread."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.lazy import box_size, whole
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.file_stamps import checksum_of, stamp, stamps_of
from fastbilevel.io.atomic import PathLike, check_output
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.io.plumes.opening import read_plumes
from fastbilevel.io.plumes.recipe import Recipe, options_from_json, options_to_json, recipe_of
from fastbilevel.problem.blocks import Block, Extremes, flat_hull, in_memory_order, read_block
from fastbilevel.problem.pose import Problem, pose
from fastbilevel.search.best_cell import IndexedPlumes
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel.search.index_file import (
    IndexedFile,
    SavedIndex,
    fingerprint,
    read_index,
    write_index,
)
from fastbilevel.search.index_parts import Parts, bound_parts, read_part, search_parts
from fastbilevel_kernels.leader.bricks import bound_bricks, tiling_of
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.indexed import Leaves, search_bricks
from fastbilevel_kernels.leader.regroup import NOTHING_REGROUPED
from fastbilevel_kernels.leader.regroup import regroup as regrouped_leaves
from fastbilevel_kernels.leader.tree import Tree, tree_over

# A larger memory-mapped file is indexed by parts, so that its index stays small.
_MOST_MAPPED_BYTES = 1 << 30
# Less than this share of the grid is read faster than the tree is walked, or its flags are built.
_SMALL_SHARE = 1 / 16
_NOT_AS_OPENED = (
    "cannot save this index: its plumes or their files were changed after open_plumes read them. "
    "Open them again, or write them with save_plumes and index that file"
)


class _InPlace(NamedTuple):
    """An index of plumes that the kernels read where they lie."""

    tree: Tree
    leaves: Leaves


class _Part(NamedTuple):
    """Named by indexes that earlier versions pickled."""

    box: Any
    bricks: Any


class PlumeIndex(IndexedPlumes):
    """Plumes prepared for many searches: `reconstruct` then reads only the cells that matter.

    The answers are exactly those from the plain plumes. The values are not copied, and must not
    change afterwards. An index of plumes from files can be kept, with `save` and `open`.

    Parameters
    ----------
    plumes
        Whatever `reconstruct` accepts, without components.
    regroup : bool
        Where neighbouring cells are unlike, as on a mesh in no order, group them by their plumes.
        Without this an index gains nothing there, but it is built in the time of several searches
        and adds 4% to the memory. With it, each such cell takes about 0.1 microseconds, and 4 bytes
        and half a byte a sensor more.

    Examples
    --------
    >>> fb.PlumeIndex(fb.open_plumes("demo/plumes.nc")).save("demo/plumes.index")
    >>> index = fb.PlumeIndex.open("demo/plumes.index")
    >>> index.units
    's m-3'
    """

    def __init__(self, plumes: Any, *, regroup: bool = True) -> None:
        plumes = as_plumes(plumes)
        if plumes.components is not None:
            raise InputError("PlumeIndex takes plumes with one rate a cell, without components")
        self._take_plumes(plumes)
        self._regroup = bool(regroup)
        self._bounds: _InPlace | Parts
        # Set only where the bounds are known to be those of these files.
        self._indexed_files: tuple[IndexedFile, ...] = ()
        mapped = isinstance(self.values, np.memmap) and self.values.nbytes > _MOST_MAPPED_BYTES
        if in_memory_order(self.values) and not mapped:
            self._bounds = _bound_in_place(self, self._regroup)
        else:
            self._indexed_files = _files_behind(self)
            self._bounds = bound_parts(self, self._regroup)
            self._confirm_files()

    @classmethod
    def open(cls, path: PathLike) -> "PlumeIndex":
        """Open an index that `save` or `fastbilevel index` wrote, and its plumes with it.

        The plumes stay in their files. They are sought where they lay as seen from the index, so a
        folder may be moved whole; and then where they lay.

        Raises
        ------
        InputError
            If the index is damaged, or its plumes are gone or have changed. Every search checks
            the plumes again.
        """
        saved = read_index(path)
        index = cls.__new__(cls)
        index._take_plumes(saved.plumes)
        index._regroup = True
        index._bounds = saved.parts
        index._indexed_files = saved.files
        return record_input_files(index, path)

    def save(self, path: PathLike) -> None:
        """Keep the index in a file, which appears whole or not at all.

        It records where the plumes' files are and the options that they were opened with, but
        none of their values. So the plumes must be just as `open_plumes` read them from files.
        """
        recipe = self._recipe_for_saving()
        check_output(path, recipe.paths)
        options = options_from_json(options_to_json(recipe.options))
        self._confirm_files()
        files = self._indexed_files
        plumes = read_plumes(recipe.paths, options, load=False).plumes
        if not _are_labelled_alike(self, plumes):
            raise InputError(_NOT_AS_OPENED)
        present = [IndexedFile(file, stamps_of(file)) for file in recipe.paths]
        untouched = [file.stamps for file in files] == [file.stamps for file in present]
        if isinstance(self._bounds, Parts) and untouched:
            parts = self._bounds
            if fingerprint(self, parts) != fingerprint(plumes, parts):
                raise InputError(_NOT_AS_OPENED)
        else:
            files = tuple(present)
            parts = bound_parts(plumes, self._regroup, self._require_same_values)
        files = tuple(f._replace(checksum=f.checksum or checksum_of(f.path)) for f in files)
        for file in files:
            if stamps_of(file.path) != file.stamps:
                raise InputError(f"{file.path} changed while it was being indexed")
        plumes.sensors = self.sensors
        write_index(path, SavedIndex(plumes, options, files, parts))

    @property
    def nbytes(self) -> int:
        """The memory that the index adds to the plumes."""
        bounds = self._bounds
        places = bounds.of_leaf if isinstance(bounds, Parts) else bounds.leaves.cells
        return int(bounds.tree.table.nbytes + places.nbytes)

    def __repr__(self) -> str:
        return super().__repr__().replace("<Plumes", "<PlumeIndex", 1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_bounds" in state:
            vars(self).update(state)
            return
        plumes = Plumes.__new__(Plumes)  # an earlier version's bounds are of no use
        vars(plumes).update(state)
        PlumeIndex.__init__(self, plumes)

    def _serves(self, plumes: Plumes) -> bool:
        # Division leaves each cell's shares as they were, but the kernels cannot read it in place.
        return plumes is self or isinstance(self._bounds, Parts)

    def _search(
        self, problem: Problem, solver: Solver, goal: Goal, extremes: Extremes, bound: float
    ) -> BlockBest | None:
        bounds = self._bounds
        extremes.add(*bounds.tree.extremes[:, problem.rows])
        extremes.complete = True
        if isinstance(bounds, _InPlace):
            return _search_in_place(bounds, problem, solver, goal, extremes, bound)
        least_size = 1.0
        if problem.plumes is not self:
            _, sizes = vars(problem.plumes)["divided_from"]
            least_size = float(np.prod([factor.min() for factor in sizes.factors]))
        try:
            return search_parts(bounds, problem, solver, goal, bound, least_size)
        finally:  # afterwards, so that a change during the search is seen too
            self._confirm_files()

    def _take_plumes(self, plumes: Plumes) -> None:
        super().__init__(
            plumes.values,
            sensors=plumes.sensors,
            units=plumes.units,
            positions=plumes.positions,
            grid=plumes.grid,
            molar_mass=plumes.molar_mass,
            travel_times=plumes.travel_times,
        )
        self._recipe = recipe_of(plumes)
        record_input_files(self, plumes)

    def _recipe_for_saving(self) -> Recipe:
        if self._recipe is None:
            raise InputError(
                "a saved index refers to its plumes' files, and these plumes were not opened from "
                "any: write them with save_plumes, and index what open_plumes reads from its path"
            )
        if self.grid is not self._recipe.grid:
            raise InputError(_NOT_AS_OPENED)
        return self._recipe

    def _require_same_values(self, block: Block) -> None:
        if not np.array_equal(read_part(self, block.box).values, block.values, equal_nan=True):
            raise InputError(_NOT_AS_OPENED)

    def _confirm_files(self) -> None:
        self._indexed_files = tuple(file.confirmed() for file in self._indexed_files)


def _bound_in_place(plumes: Plumes, regrouping: bool) -> _InPlace:
    values = read_part(plumes, whole(plumes.grid.shape)).values
    bricks = bound_bricks(values, tiling_of(plumes.grid.shape))
    # Each regrouped cell is a trip to memory, so a leaf holds only one vector of them.
    regrouped = regrouped_leaves(values, bricks, vectors=1) if regrouping else NOTHING_REGROUPED
    tree = tree_over([bricks.table, *regrouped.tables], bricks.extremes)
    return _InPlace(tree, Leaves(bricks.tiling, regrouped.cells))


def _files_behind(plumes: Plumes) -> tuple[IndexedFile, ...]:
    """No files unless the values are read from those that lie at the recipe's paths now."""
    recipe = recipe_of(plumes)
    if recipe is None or plumes.values is not recipe.values:
        return ()
    try:
        files = tuple(IndexedFile(path, stamps_of(path)) for path in recipe.paths)
        return files if tuple(map(stamp, recipe.paths)) == recipe.stamps else ()
    except OSError:  # the first read will say what is wrong
        return ()


def _are_labelled_alike(first: Plumes, second: Plumes) -> bool:
    def labels(plumes: Plumes) -> tuple[Any, ...]:
        positions = None if plumes.positions is None else plumes.positions.tobytes()
        return tuple(plumes.values.shape), plumes.units, plumes.molar_mass, positions

    return labels(first) == labels(second)


def compile_search(index: PlumeIndex) -> None:
    """Search one made-up cell by parts, so that the first real search has nothing to compile."""
    plumes = Plumes(np.ones((2, 1), index._bounds.tree.table.dtype))
    problem = pose(plumes, [1.0, 1.0])
    parts = bound_parts(plumes, regrouping=False)
    search_parts(parts, problem, Solver(problem), Goal.linear(), math.inf, 1.0)


def _search_in_place(
    bounds: _InPlace, problem: Problem, solver: Solver, goal: Goal, extremes: Extremes, bound: float
) -> BlockBest | None:
    plumes = problem.plumes
    box = problem.selection.box
    size = box_size(box)
    if size < _SMALL_SHARE * plumes.grid.size:
        block = read_block(plumes, problem.rows, box, problem.selection)
        return solver.search(block, goal, "linear", extremes, bound)
    if size < plumes.grid.size:
        box = flat_hull(box, plumes.grid.shape)
    block = read_block(plumes, problem.rows, box, problem.selection)
    found = search_bricks(solver.model, goal, solver.cell_table(block), *bounds, bound)
    return solver.candidate(block, found.score, found.cell, found.misfit, [found.rate])

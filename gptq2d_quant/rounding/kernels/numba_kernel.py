"""Compiled CPU kernels: a wave's tiles on all threads, and the scale search."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor

from gptq2d_quant.rounding.kernels import Lattice
from gptq2d_quant.rounding.levels import Levels
from gptq2d_quant.rounding.schedule import Kernel, Planes, Tiling, Wave, diagonal_tiles

TILE = 64
LANES = 16
TILING = Tiling(TILE, TILE, panel=4)

Array = Any
OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


@contextmanager
def torch_threads() -> Iterator[None]:
    """Use as many threads as torch does."""
    threads = torch.get_num_threads()
    before = numba.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        numba.set_num_threads(before)
        if torch.get_num_threads() != threads:  # Numba's start-up resets the shared OpenMP count
            torch.set_num_threads(threads)


@intrinsic
def _push(typing: Any, array: Any, target: Any, source: Any, factor: Any) -> Any:
    """`array[target:][:LANES] += factor * array[source:][:LANES]`, as vector instructions.

    Spelled out, because the compiler cannot tell that the two runs never overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        vector = ir.VectorType(values[3].type, LANES)
        to, origin = (
            builder.bitcast(builder.gep(data, [at]), vector.as_pointer()) for at in values[1:3]
        )
        first = builder.insert_element(vector(ir.Undefined), values[3], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        product = builder.fmul(factors, builder.load(origin, align=4), flags=["contract"])
        total = builder.fadd(builder.load(to, align=4), product, flags=["contract"])
        builder.store(total, to, align=4)

    return numba.void(array, numba.int64, numba.int64, array.dtype), generate


@numba.njit(inline="always", **OPTIONS)
def _place(bounds: Array, steps: float) -> int:
    """How many bounds are below `steps`."""
    place, half = 0, (len(bounds) + 1) >> 1
    while half:
        place += half * (bounds[np.uint64(place + half - 1)] < steps)
        half >>= 1
    return place


@numba.njit(**OPTIONS)
def _sweep_tile(
    X: Array, R: Array, C: Array, Z: Array, top: int, left: int,
    down: Array, right: Array, scales: Array, zeros: Array, groups: Array, limits: Array,
    table: Array, bounds: Array,
) -> None:  # fmt: skip
    """The paper's form 3 on the tile at (top, left). `down` is Pᵀ and `right` is Q, or empty.

    Entries of an anti-diagonal are independent, so the processor overlaps their rounding.
    """
    low, high = limits[0], limits[1]
    rows, columns = min(TILE, len(scales)), min(TILE, len(groups))
    area = TILE * TILE
    room = np.empty(4 * area + 2 * TILE + LANES, X.dtype)
    flat = room[(-np.int64(room.ctypes.data) & 63) // room.itemsize :]  # on a cache line
    # V is X − T, then the code. Ct is C transposed, so that its pushes run along rows too.
    local = flat[: 4 * area].reshape(4, TILE, TILE)
    V, Ct, r, c = local[0], local[1], flat[4 * area :], flat[4 * area + TILE :]
    for i in range(TILE):
        x_row, t_row, c_row = X[top + i, left:], R[top + i, left:], C[top + i, left:]
        for j in range(TILE):
            V[i, j] = x_row[j] - t_row[j]
        for j in range(TILE):
            Ct[j, i] = c_row[j]
    for k, source in ((2, down), (3, right)):
        for i in range(len(source)):
            for j in range(TILE):
                local[k, i, j] = source[i, j]

    row, column = np.uint64(top), np.uint64(left)  # unsigned indices skip the wrap-around test
    for s in range(rows + columns - 1):
        first, last = max(0, s - columns + 1), min(rows, s + 1)
        for k in range(first, last):
            u, v = np.uint64(k), np.uint64(s - k)
            group = np.uint64(groups[v])
            scale, zero = scales[u, group], zeros[u, group]
            steps = (V[u, v] - Ct[v, u]) / scale if scale else scale
            if len(table):
                place = _place(bounds, steps)
                code, level = low + X.dtype.type(place), table[place]
            else:
                code = min(max(np.rint(steps) + zero, low), high)
                level = code - zero
            residual = level * scale - X[row + u, column + v]
            carried = Ct[v, u] + residual
            V[u, v], Ct[v, u], R[row + u, column + v] = code, carried, residual
            r[u], c[u] = residual, -carried
        # Both factors are strictly triangular, so finished entries keep what was just stored.
        for i in range(first, last if len(down) else 0):
            for k in range((i + 1) & -LANES, TILE, LANES):
                _push(flat, area + (s - i) * TILE + k, 2 * area + i * TILE + k, r[i])
        for i in range(first, last if len(right) else 0):
            for k in range((s - i + 1) & -LANES, TILE, LANES):
                _push(flat, i * TILE + k, 3 * area + (s - i) * TILE + k, c[i])

    for i in range(TILE):
        z_row, c_row = Z[top + i, left:], C[top + i, left:]
        for j in range(TILE):
            z_row[j] = V[i, j]
        for j in range(TILE):
            c_row[j] = Ct[j, i]


@numba.njit(parallel=True, **OPTIONS)
def _sweep_wave(
    X: Array, R: Array, C: Array, Z: Array, top: int, left: int, row: int, column: int, count: int,
    down: Array, right: Array, scales: Array, zeros: Array, groups: Array, limits: Array,
    table: Array, bounds: Array,
) -> None:  # fmt: skip
    for task in numba.prange(len(X) * count):
        b, k = np.int64(task) // count, np.int64(task) % count
        i, j = (row + k) * TILE, (column - k) * TILE
        _sweep_tile(
            X[b], R[b], C[b], Z[b], top + i, left + j, down[b, row + k], right[b, column - k],
            scales[b, i:], zeros[b, i:], groups[b, j:], limits, table, bounds,
        )  # fmt: skip


def _level_arrays(levels: Levels, like: Tensor) -> tuple[Tensor, ...]:
    """The limits, the table and its bounds. The last two are empty for integers."""
    tables = (like.new_empty(0) if t is None else t for t in (levels.table, levels.bounds))
    return like.new_tensor([levels.low, levels.high]), *tables


def prepare(P: Tensor | None, Qt: Tensor | None, lattice: Lattice) -> tuple[Tiling, Kernel]:
    batch, m, _ = lattice.scales.shape

    def pushes(unit: Tensor | None, size: int) -> Tensor:
        if unit is None:
            return lattice.scales.new_empty(batch, -(-size // TILE), 0, TILE)
        return diagonal_tiles(unit, TILE).mT

    fixed = (pushes(P, m), pushes(Qt, lattice.groups.shape[1]), lattice.scales, lattice.zeros)
    levels = _level_arrays(lattice.levels, lattice.scales)
    arrays = [tensor.contiguous().numpy() for tensor in (*fixed, lattice.groups, *levels)]

    def kernel(planes: Planes, wave: Wave) -> None:
        state = (plane.numpy() for plane in (planes.X, planes.R, planes.C, planes.Z))
        with torch_threads():
            _sweep_wave(*state, planes.top, planes.left, wave.row, wave.column, wave.count, *arrays)

    return TILING, kernel


@numba.njit(fastmath={"nnan"}, **OPTIONS)
def _look_up(steps: Array, table: Array, bounds: Array, level: Array) -> None:
    """A short table is compared in full, since that fills the vector lanes and bisection cannot."""
    if len(table) > 16:
        for k in range(len(steps)):
            level[k] = table[_place(bounds, steps[k])]
        return
    level[:] = table[0]
    for place in range(1, len(table)):
        bound, value = bounds[place - 1], table[place]
        for k in range(len(steps)):
            level[k] = max(level[k], value if steps[k] > bound else -np.float32(np.inf))


@numba.njit(parallel=True, fastmath={"contract", "nnan", "nsz"}, **OPTIONS)
def _candidate_errors(
    groups: Array, importance: Array, scales: Array, zeros: Array, offsets: Array,
    limits: Array, table: Array, bounds: Array, errors: Array,
) -> None:  # fmt: skip
    low, high, one = limits[0], limits[1], scales.dtype.type(1)
    count = scales.shape[2]
    for i in numba.prange(len(groups)):
        scale, inverse = np.empty(count, scales.dtype), np.empty(count, scales.dtype)
        zero, offset = np.zeros(count, scales.dtype), np.zeros(count, scales.dtype)
        steps = np.empty(groups.shape[2] * count, scales.dtype)
        level = np.empty_like(steps)
        total, weights = np.empty(count, scales.dtype), importance[np.int64(i) % len(importance)]
        for g in range(groups.shape[1]):
            for k in range(count):
                scale[k], total[k] = scales[i, g, k], 0
                inverse[k] = one / scale[k] if abs(scale[k]) > 1e-38 else scale[k]
            for k in range(count if len(zeros) else 0):
                zero[k] = zeros[i, g, k]
            for k in range(count if len(offsets) else 0):
                offset[k] = offsets[i, g, k]
            if len(table):
                for j in range(groups.shape[2]):
                    x, run = groups[i, g, j], steps[j * count :]
                    for k in range(count):
                        run[k] = (x - offset[k]) * inverse[k]
                _look_up(steps, table, bounds, level)
            for j in range(groups.shape[2]):
                x, weight = groups[i, g, j], weights[g, j]
                if not len(table):
                    for k in range(count):  # candidates fill the vector lanes
                        y = x - offset[k]
                        code = min(max(np.rint(y * inverse[k]) + zero[k], low), high)
                        error = (code - zero[k]) * scale[k] - y
                        total[k] += weight * error * error
                    continue
                for k in range(count):
                    error = level[np.uint64(j * count + k)] * scale[k] - (x - offset[k])
                    total[k] += weight * error * error
            for k in range(count):
                errors[i, g, k] = total[k]


def candidate_errors(
    groups: Tensor,
    importance: Tensor,
    scales: Tensor,
    zeros: Tensor | None,
    offsets: Tensor | None,
    levels: Levels,
) -> Tensor:
    """See `search.candidate_errors`. It takes one pass over the weights."""
    errors = scales.new_empty(scales.shape)
    shifts = (scales.new_empty(0, 0, 0) if part is None else part for part in (zeros, offsets))
    if not importance.stride(0):
        importance = importance[:1]
    inputs = (groups, importance, scales, *shifts, *_level_arrays(levels, scales), errors)
    with torch_threads():
        _candidate_errors(*(tensor.detach().contiguous().numpy() for tensor in inputs))
    return errors

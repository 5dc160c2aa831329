"""One code a byte, FP8 or integer, with a scale for each tensor, row, group or block."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gptq2d_quant.errors import UserError
from gptq2d_quant.model.sources.base import WeightSource
from gptq2d_quant.model.sources.encodings import (
    Encoded,
    encoding,
    present,
    scale_values,
    weight_schemes,
)

_FP8 = (torch.float8_e4m3fn, torch.float8_e4m3fnuz, torch.float8_e5m2)


@encoding
def find_scaled(source: WeightSource, settings: dict[str, Any]) -> Iterator[Encoded]:
    headers, named = source.headers, _named_blocks(settings)
    for key, header in headers.items():
        if header.dtype not in (*_FP8, torch.int8) or len(header.shape) not in (2, 3):
            continue
        # Despite its name, `_scale_inv` multiplies too.
        spellings = (f"{key}_scale_inv", f"{key}_scale", f"{key.removesuffix('.weight')}.scale")
        scales = next((name for name in spellings if name in headers), None)
        if scales is None or (header.dtype == torch.int8 and headers[scales].dtype.itemsize == 1):
            continue  # integers beside exponents are pairs of FP4 codes
        stacked = len(header.shape) - 2
        counts = headers[scales].shape[stacked:]
        counts = counts[::2] if counts[1::2] == (1, 1) else counts  # ModelOpt's blocks
        counts = (math.prod(counts), 1) if len(counts) < 2 else counts
        block = _block(header.shape[stacked:], counts, named)
        if block is None:
            raise UserError(
                f"{source.name}: the scales of the quantized {key} have shape "
                f"{list(headers[scales].shape)}, which does not fit {list(header.shape)}"
            )
        parts = present(
            source, codes=key, scales=scales, zeros=f"{key}_zero_point", groups=f"{key}_g_idx"
        )
        kind = "FP8" if header.dtype in _FP8 else "integers"
        yield Encoded(key, header.shape, kind, parts, partial(_decode, counts, block))


def _named_blocks(settings: dict[str, Any]) -> list[tuple[int, ...]]:
    blocks = [settings.get("weight_block_size")]
    for scheme in weight_schemes(settings):
        blocks += [scheme.get("block_structure"), [1, scheme.get("group_size") or 0]]
    return [tuple(block) for block in blocks if isinstance(block, list) and min(block) > 0]


def _block(
    shape: tuple[int, ...], counts: tuple[int, ...], named: list[tuple[int, ...]]
) -> tuple[int, ...] | None:
    """The rows and columns that share a scale. Blocks at the edges may be partial."""
    if len(counts) != 2:
        return None
    sides = list(zip(shape, counts, strict=True))
    powers = tuple(1 << (-(-side // count) - 1).bit_length() for side, count in sides)
    even = tuple(max(1, side // count) for side, count in sides)
    for block in (*named, powers, even):
        if all(-(-side // size) == count for (side, count), size in zip(sides, block, strict=True)):
            return block
    return None


def _decode(
    counts: tuple[int, ...],
    block: tuple[int, ...],
    codes: Tensor,
    scales: Tensor,
    zeros: Tensor | None = None,
    groups: Tensor | None = None,
) -> Tensor:
    rows, columns = (
        torch.arange(side, device=codes.device) // size
        for side, size in zip(codes.shape, block, strict=True)
    )
    columns = columns if groups is None else groups.long()

    def spread(table: Tensor) -> Tensor:
        table = table.view(counts)[rows]
        return table if counts[1] == 1 else table[:, columns]

    values = codes.float()
    if zeros is not None:
        values -= spread(zeros.float())
    return values.mul_(spread(scale_values(scales)))

"""Signed codes as a stream of bits in int32 words, lowest first, as both packed formats want."""

import torch
from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32, unpack_from_int32
from torch import Tensor


def pack(codes: Tensor, bits: int) -> Tensor:
    """Pack each row. A code is stored with 2^(bits − 1) added."""
    rows, columns = codes.shape
    if codes.is_meta:
        return codes.new_empty(rows, -(-columns * bits // 32), dtype=torch.int32)
    parts = codes.cpu().split(max(1, (1 << 22) // columns))  # the library widens to int32
    return torch.cat([pack_to_int32(part, bits) for part in parts])


def unpack(words: Tensor, bits: int, columns: int) -> Tensor:
    return unpack_from_int32(words.contiguous(), bits, torch.Size((len(words), columns)))

"""Literal statements of the mathematics, sharing no code with the product."""

import torch


def problem(m, n, seed=0, dtype=torch.float64):
    """X, and well-conditioned bases with strong feedback."""
    generator = torch.Generator().manual_seed(seed)

    def basis(size):
        noise = torch.randn(size, size, generator=generator, dtype=torch.float64)
        stretch = 0.5 + torch.rand(size, generator=generator, dtype=torch.float64)
        return ((torch.eye(size) + 0.6 * noise / size**0.5) * stretch).to(dtype)

    return (
        3 * torch.randn(m, n, generator=generator, dtype=torch.float64).to(dtype),
        basis(m),
        basis(n),
    )


def rounder(grid, n):
    if grid is None:
        return lambda y, i, j: y.round()
    repeat = n // grid.scales.shape[1]
    scales = grid.scales.double().repeat_interleave(repeat, 1)
    zeros = 0 * scales if grid.zeros is None else grid.zeros.repeat_interleave(repeat, 1)
    half = 2 ** (grid.bits - 1)

    def nearest(y, i, j):
        code = ((y / scales[i, j]).round() + zeros[i, j]).clamp(-half, half - 1)
        return (code - zeros[i, j]) * scales[i, j]

    return nearest


def rank_one(X, A, B, grid=None):
    """Visit the entries row by row, and after each add L[:, i] · error · U[j, :] to Y."""
    m, n = X.shape

    def unit_lower(gram):
        root = torch.linalg.cholesky(torch.linalg.inv(gram))
        return root / root.diagonal()

    L = torch.eye(m).double() if A is None else unit_lower(A.T @ A)
    U = torch.eye(n).double() if B is None else unit_lower(B @ B.T).T
    Y, Z, nearest = X.clone(), torch.empty_like(X), rounder(grid, n)
    for i in range(m):
        for j in range(n):
            Z[i, j] = nearest(Y[i, j], i, j)
            Y.addr_(L[:, i], U[j], alpha=float(Z[i, j] - Y[i, j]))
    return Z

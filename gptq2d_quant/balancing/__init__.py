"""Rescaling channels to suit a grid, in ways that leave each block's function as it was."""

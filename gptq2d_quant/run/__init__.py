"""A run from plan to finished folder."""

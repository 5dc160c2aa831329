"""Stages that improve on layer-by-layer rounding. Each is kept only if it proves itself."""

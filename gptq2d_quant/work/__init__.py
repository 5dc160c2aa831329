"""Locks, resuming, timers and ranks. Stages see them through `Work`."""

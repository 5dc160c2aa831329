"""One typed definition gives the flags, the YAML keys, `--help` and the reference page.

Nothing in this package imports torch.
"""

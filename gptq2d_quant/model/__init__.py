"""Reading a model a block at a time, and walking its blocks."""

"""Everything that can be known, or refused, from the config, the tensor headers and the data."""

"""The method, a block at a time: sketches → metrics → balance → fit → sweep."""

"""The tree, neighbour search, levels and blocks."""

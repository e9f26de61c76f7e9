"""Text to a checked, immutable syntax tree, and that to normalised PRISM."""

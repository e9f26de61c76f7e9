"""What a syntax tree means: its names, types, modules and values."""

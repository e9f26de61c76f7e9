"""Accelerators that propose good policies. A proposal counts only once it is certified."""

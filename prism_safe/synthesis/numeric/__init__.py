"""Accelerators that need no solver: a shield from a certificate, and growth in floating point."""

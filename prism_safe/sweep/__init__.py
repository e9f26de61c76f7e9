"""`learn` or `solve` over ranges of constants and seeds."""

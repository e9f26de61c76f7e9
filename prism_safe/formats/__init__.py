"""Files for the outside: exports and results."""

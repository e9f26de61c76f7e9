"""Files for the outside: exports, results and checkpoints."""

"""Models and formulas, rewritten as text that Storm reads as PRISM does."""

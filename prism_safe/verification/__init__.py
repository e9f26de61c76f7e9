"""Re-checks an exported scheduler or shield in exact arithmetic, with none of the code that made it."""

"""The exact checks. Every claim about risk or cost comes from here, or from Storm."""

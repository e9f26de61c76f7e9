"""The default method, which accelerates the paper's loop by building each shield around a plan."""

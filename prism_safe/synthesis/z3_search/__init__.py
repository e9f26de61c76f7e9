"""The paper's method: its encoding of safe permissive schedulers, and z3's search for a solution."""

"""The search for the most permissive shield, with z3's optimiser or with HiGHS."""

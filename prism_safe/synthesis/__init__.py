"""Step 1 of the paper's loop: safe permissive schedulers, and conflict sets."""

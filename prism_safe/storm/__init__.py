"""Storm, in a process of its own."""

"""Building and checking with Storm, in a process of its own."""

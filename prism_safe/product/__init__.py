"""The model paired with the memory that its properties need, and what is asked of a scheduler on that."""

"""The reader for the PRISM language, which expands thousands of states at a time."""

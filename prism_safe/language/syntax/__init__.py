"""The immutable syntax trees of models and properties, with their places in the text."""

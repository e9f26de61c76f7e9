"""The reader for JANI. We check a model and translate its properties, and Storm builds it in rationals."""

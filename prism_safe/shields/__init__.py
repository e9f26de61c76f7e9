"""Schedulers and shields as tables over the model's states, and following a run in them."""

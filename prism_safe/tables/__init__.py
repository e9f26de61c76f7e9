"""Schedulers and shields as plain tables over the model's states: what files hold, and what is looked up."""

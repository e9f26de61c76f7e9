"""Shields, their certificates, and conflict sets."""

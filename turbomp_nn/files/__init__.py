"""Checkpoints, receivers by name, and users' arrays."""

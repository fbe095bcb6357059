"""Metrics, Monte-Carlo runs and state evolution."""

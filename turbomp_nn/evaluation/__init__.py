"""Metrics, Monte-Carlo runs, state evolution and plots."""

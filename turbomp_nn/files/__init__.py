"""Users' arrays, detection results, and exported receivers."""

"""Reading and writing: checkpoints, results, and users' arrays."""

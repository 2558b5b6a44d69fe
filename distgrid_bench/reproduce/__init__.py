"""The five papers' experiments. Each module has `run(out, *, seed, progress)`, which returns its table."""

"""Path algorithms: pure functions over one graph type."""

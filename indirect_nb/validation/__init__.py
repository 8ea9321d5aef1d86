"""Two phases: gold standards, the subsample that has them, and planning one."""

"""What `curvature` and `regression` share: schedules, counts, the pilot and the tree."""

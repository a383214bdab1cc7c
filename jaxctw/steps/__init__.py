"""What every method starts from: the problem, its budget and bounds, and its parameters' scales."""

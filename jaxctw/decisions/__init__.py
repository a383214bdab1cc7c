"""What is done with a matrix: planning, transforms and summaries."""

"""`ScoreRegression`, which differentiates the one-step laws of a context tree."""

"""The methods that count contexts: `ScoreRegression` and `KLCurvature`."""

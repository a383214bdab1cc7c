"""The curvature of the KL rate: the method of Shi and Rojas."""

"""The search for the steps in θ at which the features are measured."""

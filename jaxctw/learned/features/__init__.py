"""From paths to the features of which the learned score is a weighted sum."""

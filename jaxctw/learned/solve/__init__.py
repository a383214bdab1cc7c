"""From the features' moments to the information matrix, with its errors."""

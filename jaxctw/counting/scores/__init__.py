"""From counts at nearby parameter points to scores. Knows no simulator."""

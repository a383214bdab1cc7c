"""From directional curvatures to a matrix. Knows no tree."""

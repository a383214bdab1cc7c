"""From labels, text and real values to symbols."""

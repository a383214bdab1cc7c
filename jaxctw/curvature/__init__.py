"""The method of Shi and Rojas. `algorithms.py` holds their Algorithms 1 and 2, line by line."""

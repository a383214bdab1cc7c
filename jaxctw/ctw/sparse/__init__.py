"""Context trees that store only the contexts that occur, in arrays of static shape."""

"""Records that are independent given the values they share, each with unknowns of its own."""

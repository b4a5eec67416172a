"""The five variational families."""

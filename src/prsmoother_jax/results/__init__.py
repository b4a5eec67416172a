"""What every method returns, and its tables, labelled arrays and pictures."""

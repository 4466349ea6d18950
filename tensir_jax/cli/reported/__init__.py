"""What `fit` does for reported cases: the usual model, weekly rates, and the pictures."""

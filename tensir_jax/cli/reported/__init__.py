"""What `fit` does for reported cases: the usual model, its options, tidying, and pictures."""

"""The laws of what is seen, given the counts. They also serve as the laws of an unknown start."""

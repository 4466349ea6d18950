"""Maximum likelihood, and the modes of a posterior."""

"""Programs that use only the public names."""

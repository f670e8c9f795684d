"""A trajectory that breaks a requirement, and its proof."""

"""A neural barrier, its conditions, and their proof."""

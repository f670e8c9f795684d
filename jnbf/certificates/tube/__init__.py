"""A tube of reachable sets, and its proof."""

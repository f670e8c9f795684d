"""A small neural barrier for wide, noisy loops: it is asked only to keep the set B <= 0 invariant."""

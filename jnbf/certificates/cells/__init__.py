"""What a proof on cells must meet: boxes that are joined in each cell, under every possible action."""

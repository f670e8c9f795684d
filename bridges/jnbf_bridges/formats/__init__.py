"""Problem files, network files, exported conditions and result folders."""

"""The search for a partition on which boxes that forget their past prove a whole episode."""

"""The search for a region of safe starts, by cells."""

"""What a region of safe starts must meet."""

"""What a barrier, a tube and an unsafe trajectory must meet. Only this package proves a verdict."""

"""Where a field lives."""

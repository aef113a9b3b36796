"""Models in files: listing, reading, loading, copying and saving them."""

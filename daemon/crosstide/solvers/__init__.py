"""A problem in, a dispatch out."""

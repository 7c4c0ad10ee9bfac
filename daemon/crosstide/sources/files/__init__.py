"""Series from files as people download them."""

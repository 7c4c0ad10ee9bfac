"""Tables that are read rightly only where a setting describes them, and the signs of those."""

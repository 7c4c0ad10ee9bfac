"""Tomorrow's values from the days before it. No I/O and no clock.

Every function is handed only the days that were known, so none can see the future.
"""

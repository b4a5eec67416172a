"""A reader for each format, then one path: names, the time axis and windows."""

"""`slipmend evaluate`."""

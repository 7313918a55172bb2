"""Bytes to plain arrays and tables, a file a format. Nothing here knows of CT, or unpickles."""

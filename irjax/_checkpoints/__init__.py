"""The checkpoint format, safe appends, and recognising a problem."""

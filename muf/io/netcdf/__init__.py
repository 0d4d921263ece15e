"""muf's own files, which keep all correlation."""

"""Study files: their schema, and running them."""

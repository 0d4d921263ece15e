"""What reading and writing any file needs: limits on its size, and writes that are whole or not at all."""
